// One outcome for each latent value, where CmdStan 2.39 computes what its manual defines.
// It cannot compile the negative binomial, nor options that are held in a variable.
functions {
  matrix smooth(array[] real x, real height, real length) {
    return add_diag(gp_exp_quad_cov(x, height, length), 0.01);
  }
}
data {
  int N;
  array[N] real x;
  array[N] int counts, index, successes, trials;
}
parameters {
  real<lower=0> height, length;
  real level;
}
model {
  vector[N] mean = level + 0.1 * to_vector(x);
  [height, length, level] ~ std_normal();
  counts ~ laplace_marginal_poisson_log(index, mean, 1, smooth, (x, height, length));
  target += laplace_marginal_bernoulli_logit_lupmf(successes | trials, mean, 1, smooth, (x, height, length));
  target += laplace_marginal_tol_poisson_log_lpmf(counts | index, mean, 2, smooth, (x, length, height),
    (rep_vector(0.1, N), 1e-12, 200, 3, 100, 0));
  successes ~ laplace_marginal_tol_bernoulli_logit(trials, mean, 1, smooth, (x, length, height),
    generate_laplace_options(N));
}
