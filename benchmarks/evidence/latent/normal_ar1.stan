// An AR(1) series seen through noise.
data {
  int<lower=2> N;
  vector[N] y;
}
parameters {
  real<lower=-1, upper=1> phi;
  real<lower=0> sigma_x;
  real<lower=0> sigma_y;
  vector[N] x;
}
model {
  sigma_x ~ gamma(2, 3);
  sigma_y ~ gamma(4, 8);
  x[1] ~ normal(0, sigma_x / sqrt(1 - square(phi)));
  x[2 : N] ~ normal(phi * x[1 : N - 1], sigma_x);
  y ~ normal(x, sigma_y);
}
