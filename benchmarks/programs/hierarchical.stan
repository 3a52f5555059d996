// Correlated intercepts and slopes by group, non-centred.
data {
  int<lower=0> N;
  int<lower=1> J;
  array[N] int<lower=1, upper=J> group;
  vector[N] x;
  vector[N] y;
}
parameters {
  vector[2] mu;
  vector<lower=0>[2] tau;
  cholesky_factor_corr[2] L;
  matrix[2, J] z;
  real<lower=0> sigma;
}
transformed parameters {
  matrix[2, J] effect = diag_pre_multiply(tau, L) * z;
}
model {
  vector[N] y_hat;
  for (n in 1 : N) {
    y_hat[n] = mu[1] + effect[1, group[n]] + (mu[2] + effect[2, group[n]]) * x[n];
  }
  mu ~ normal(0, 5);
  tau ~ normal(0, 1);
  L ~ lkj_corr_cholesky(2);
  to_vector(z) ~ std_normal();
  sigma ~ exponential(1);
  y ~ normal(y_hat, sigma);
}
