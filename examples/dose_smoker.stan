// Probit regression of a response on the dose and on smoking.
data {
  int<lower=1> N;
  vector[N] dose;
  vector[N] smoker;
  array[N] int<lower=0, upper=1> responded;
}
parameters {
  real intercept;
  real slope;
  real smoking;
}
model {
  intercept ~ normal(0, 1);
  slope ~ normal(0, 1);
  smoking ~ normal(0, 1);
  responded ~ bernoulli(Phi(intercept + slope * dose + smoking * smoker));
}
