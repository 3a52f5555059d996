// Linear regression with proper priors, which an evidence needs.
data {
  int<lower=1> N;
  int<lower=1> k;
  matrix[N, k] X;
  vector[N] y;
}
parameters {
  vector[k] beta;
  real<lower=0> sigma_sq;
}
model {
  beta ~ normal(0, 10);
  sigma_sq ~ inv_gamma(1, 1);
  y ~ normal(X * beta, sqrt(sigma_sq));
}
