// An AR(1) series as a latent component: theta is the log precision, and the logit of (rho + 1) / 2.
functions {
  array[,] int graph(int n) {
    array[2 * n - 1, 2] int pairs;
    for (k in 1:(2 * n - 1)) {
      pairs[k] = {(k + 1) %/% 2, k %/% 2 + 1};
    }
    return pairs;
  }
  vector Q(vector theta, int n) {
    real rho = 2 * inv_logit(theta[2]) - 1;
    real scale = exp(theta[1]) / (1 - square(rho));
    vector[2 * n - 1] values;
    for (i in 1:(n - 1)) {
      values[2 * i - 1] = scale * (1 + square(rho));
      values[2 * i] = -scale * rho;
    }
    values[1] = scale;
    values[2 * n - 1] = scale;
    return values;
  }
  real log_norm_const(vector theta, int n) {
    real rho = 2 * inv_logit(theta[2]) - 1;
    return 0.5 * n * (theta[1] - log(2 * pi())) - 0.5 * (n - 1) * log1m(square(rho));
  }
  real log_prior(vector theta) {
    return gamma_lpdf(exp(theta[1]) | 1, 1) + theta[1] + std_normal_lpdf(theta[2]);
  }
  vector initial() {
    return [1, 1]';
  }
}
