data {
  int D;
  int K;
  real prior_scale;
  vector[D] y;
  vector[K] log_weight;
  array[K] vector[D] shift;
  array[K] matrix[D, D] L;
}
parameters {
  vector[D] theta;
}
model {
  theta ~ normal(0, prior_scale);
  vector[K] terms = log_weight;
  for (k in 1:K) terms[k] += multi_normal_cholesky_lpdf(y | theta - shift[k], L[k]);
  target += log_sum_exp(terms);
}
