// Probit regression of a binary outcome.
data {
  int<lower=1> N;
  int<lower=1> k;
  matrix[N, k] X;
  array[N] int<lower=0, upper=1> y;
}
parameters {
  vector[k] beta;
}
model {
  beta ~ normal(0, 5);
  y ~ bernoulli(Phi(X * beta));
}
