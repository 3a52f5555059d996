// Normal emissions, with the states summed out by the forward algorithm.
data {
  int<lower=1> T;
  int<lower=1> K;
  vector[T] y;
}
parameters {
  array[K] simplex[K] transition;
  ordered[K] mu;
  real<lower=0> sigma;
}
model {
  array[T] vector[K] forward;
  mu ~ normal(0, 5);
  sigma ~ lognormal(0, 0.5);
  for (k in 1 : K) {
    transition[k] ~ dirichlet(rep_vector(2, K));
    forward[1, k] = normal_lpdf(y[1] | mu[k], sigma) - log(K);
  }
  for (t in 2 : T) {
    for (k in 1 : K) {
      vector[K] paths;
      for (j in 1 : K) {
        paths[j] = forward[t - 1, j] + log(transition[j, k]);
      }
      forward[t, k] = log_sum_exp(paths) + normal_lpdf(y[t] | mu[k], sigma);
    }
  }
  target += log_sum_exp(forward[T]);
}
