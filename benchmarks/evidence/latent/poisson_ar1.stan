// Counts whose log rate is an AR(1) series.
data {
  int<lower=2> N;
  array[N] int<lower=0> y;
}
parameters {
  real<lower=0, upper=1> phi;
  real<lower=0> sigma;
  vector[N] x;
}
model {
  phi ~ beta(5, 2);
  sigma ~ gamma(4, 8);
  x[1] ~ normal(0, sigma / sqrt(1 - square(phi)));
  x[2 : N] ~ normal(phi * x[1 : N - 1], sigma);
  y ~ poisson_log(x);
}
