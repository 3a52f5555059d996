// Two narrow modes, a hundred standard deviations apart. The taller one has a tenth of the mass.
data {
  int<lower=1> N;
  vector[N] y;
}
parameters {
  vector[N] x;
}
model {
  x ~ normal(0, 10);
  target += log_mix(0.9, normal_lpdf(y | x, 0.3), normal_lpdf(y | -x, 0.05));
}
