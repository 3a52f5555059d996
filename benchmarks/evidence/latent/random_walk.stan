// Under these common priors there is a second mode, at which the walk takes over the noise.
data {
  int<lower=2> N;
  vector[N] y;
}
parameters {
  real<lower=0> tau_x;
  real<lower=0> tau_y;
  vector[N] x;
}
model {
  tau_x ~ gamma(1, 5e-5);
  tau_y ~ gamma(1, 5e-5);
  x[1] ~ normal(0, inv_sqrt(tau_x));
  x[2 : N] ~ normal(x[1 : N - 1], inv_sqrt(tau_x));
  y ~ normal(x, inv_sqrt(tau_y));
}
