// An intrinsic field on a graph, written without its normalising constant.
functions {
  real icar_lpdf(vector x, array[] int from, array[] int to) {
    return -0.5 * dot_self(x[from] - x[to]);
  }
}
data {
  int<lower=2> N;
  int<lower=1> E;
  array[E] int<lower=1, upper=N> from;
  array[E] int<lower=1, upper=N> to;
  vector[N] y;
}
parameters {
  real<lower=0> sigma_x;
  real<lower=0> sigma_y;
  sum_to_zero_vector[N] x;
}
model {
  sigma_x ~ gamma(2, 2);
  sigma_y ~ gamma(2, 2);
  x ~ icar(from, to);
  y ~ normal(sigma_x * x, sigma_y);
}
