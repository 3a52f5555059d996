// dose.stan
data {
  int<lower=1> N;
  vector[N] dose;
  array[N] int<lower=0, upper=1> responded;
}
parameters {
  real intercept;
  real<lower=0> slope;  // More of the drug cannot do less.
}
model {
  intercept ~ normal(0, 1);
  slope ~ normal(0, 1);
  responded ~ bernoulli(Phi(intercept + slope * dose));
}
