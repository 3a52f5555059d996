// Half of the coordinates keep their Cauchy prior, and so have no mean.
data {
  int<lower=1> N;
  vector[N] y;
}
parameters {
  vector[2 * N] x;
}
model {
  x ~ cauchy(0, 1);
  y ~ cauchy(head(x, N), 1);
}
