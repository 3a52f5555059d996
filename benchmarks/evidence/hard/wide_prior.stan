// A prior a million times wider than the posterior.
data {
  int<lower=1> N;
  int<lower=1> K;
  matrix[N, K] X;
  vector[N] y;
}
parameters {
  vector[K] beta;
}
model {
  beta ~ normal(0, 1e5);
  y ~ normal(X * beta, 1);
}
