// Counts with an AR(1) field, as a whole program. docs/latent.md fits the same model from components.
data {
  int<lower=2> n;
  array[n] int<lower=0> y;
}
parameters {
  real level;
  real<lower=0> precision;
  real logit_correlation;
  vector[n] x;
}
model {
  real rho = tanh(logit_correlation / 2);
  level ~ normal(0, 3);
  precision ~ gamma(2, 1);
  logit_correlation ~ normal(1, 1);
  x[1] ~ normal(0, inv_sqrt(precision));
  x[2:n] ~ normal(rho * x[1:(n - 1)], sqrt((1 - square(rho)) / precision));
  y ~ poisson_log(level + x);
}
