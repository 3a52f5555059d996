functions {
  matrix smooth(array[] real x, real height, real length) {
    return add_diag(gp_exp_quad_cov(x, height, length), 0.01);
  }
  matrix singular(array[] real x, real height, real length) {
    return tcrossprod(append_col(rep_vector(height, size(x)), length * to_vector(x)));
  }
  real counted(vector theta, array[] int counts, real level, real eta) {
    return neg_binomial_2_log_lpmf(counts | theta + level, eta);
  }
  real paired(vector theta, array[] int counts, real level) {
    real total = 0;
    for (i in 1 : size(counts) %/% 2) {
      total += counts[i] * theta[2 * i] - 9 * log_sum_exp(theta[2 * i], level * theta[2 * i - 1]);
    }
    return total - 0.1 * dot_self(theta);
  }
  real heavy(vector theta, array[] real x, real level) {
    return student_t_lpdf(sin(x) | 8, theta + level, 2.5);
  }
}
data {
  int N;
  array[N] real x;
  array[N] int counts;
}
parameters {
  real<lower=0> height, length, eta;
  real level;
}
model {
  [height, length, eta, level] ~ std_normal();
  target += laplace_marginal(counted, (counts, level, eta), 1, singular, (x, height, length));
  target += laplace_marginal(paired, (counts, level), 2, smooth, (x, height, length));
  target += laplace_marginal_tol(heavy, (x, 3 * level), 1, smooth, (x, height, length),
    (rep_vector(0, N), 1e-12, 200, 2, 100, 0));
}
