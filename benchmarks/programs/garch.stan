data {
  int<lower=2> T;
  vector[T] returns;
  real<lower=0> first_scale;
}
parameters {
  real mu;
  real<lower=0> omega;
  real<lower=0, upper=1> persistence;
  real<lower=0, upper=1> share;
}
transformed parameters {
  real alpha = persistence * share;
  real beta = persistence * (1 - share);
}
model {
  vector[T] scale;
  scale[1] = first_scale;
  for (t in 2 : T) {
    scale[t] = sqrt(omega + alpha * square(returns[t - 1] - mu) + beta * square(scale[t - 1]));
  }
  mu ~ normal(0, 1);
  omega ~ exponential(1);
  returns ~ normal(mu, scale);
}
