// Three trials a group, where Laplace's approximation alone is far off.
data {
  int<lower=1> N;
  array[N] int<lower=0, upper=3> y;
}
parameters {
  real mu;
  real<lower=0> sigma;
  vector[N] z;
}
model {
  mu ~ normal(0, 2);
  sigma ~ exponential(1);
  z ~ std_normal();
  y ~ binomial_logit(3, mu + sigma * z);
}
