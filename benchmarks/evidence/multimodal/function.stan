functions {
  real bumps_lpdf(vector y, vector theta, vector log_height, array[] vector shift, array[] matrix whitener) {
    vector[size(shift)] terms;
    for (k in 1:size(shift)) {
      vector[rows(y)] z = whitener[k] * (y - theta + shift[k]);
      terms[k] = log_height[k] - 0.5 * sum(z .* z);
    }
    real top = max(terms);
    return top + log(sum(exp(terms - top)));
  }
}
data {
  int D;
  int K;
  real prior_scale;
  vector[D] y;
  vector[K] log_height;
  array[K] vector[D] shift;
  array[K] matrix[D, D] whitener;
}
parameters {
  vector[D] theta;
}
model {
  theta ~ normal(0, prior_scale);
  y ~ bumps(theta, log_height, shift, whitener);
}
