// A rate for each count, so that each coordinate is skewed.
data {
  int<lower=1> N;
  array[N] int<lower=0> y;
}
parameters {
  vector<lower=0>[N] rate;
}
model {
  rate ~ gamma(2, 1);
  y ~ poisson(rate);
}
