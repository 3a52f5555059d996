// Probit regression of a response on the dose.
data {
  int<lower=1> N;
  vector[N] dose;
  array[N] int<lower=0, upper=1> responded;
}
parameters {
  real intercept;
  real slope;
}
model {
  intercept ~ normal(0, 1);
  slope ~ normal(0, 1);
  responded ~ bernoulli(Phi(intercept + slope * dose));
}
