// Neal's funnel, centred, with noisy observations that leave its neck open.
data {
  int<lower=1> N;
  vector[N] y;
}
parameters {
  real v;
  vector[N] x;
}
model {
  v ~ normal(0, 3);
  x ~ normal(0, exp(v / 2));
  y ~ normal(x, 1);
}
