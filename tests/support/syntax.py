"""A program that uses every rule of the grammar. It is not meant to type-check."""

EVERYTHING = """\
functions {
  tuple(int, array[,] real) f(data real x, tuple(vector,) t);
  void g() {
    return;
  }
}
data {
  int<lower=0, upper=N + 1> N, M;
  array[N, 2] matrix<upper=(N > 1 ? 1 : 2)>[N, M] X;
  tuple(simplex[3], array[2] complex) t;
}
transformed data {
  complex_row_vector[2] z = [1i, 2.5e-3];
  (a, b.1[2]) = (1, {2, .3});
  for (i in 1:N) {
    if (i % 2 == 0 && !a || b != c)
      continue;
    else if (i >= 3) {
      break;
    } else
      fatal_error("no", i);
  }
}
parameters {
  real<offset=1, multiplier=2> mu;
  cholesky_factor_cov[3, 2] L;
}
transformed parameters {
  jacobian += -mu ^ 2;
  x[:, 2:, :3, 1:2] .*= (a + b)' \\ c %/% 2;
}
model {
  y ~ normal(mu, 1) T[0,];
  target += normal_lpdf(y | 0, 1) + std_normal_lpdf(y) + target();
  profile("loop") {
    while (a <= b)
      g();
  }
  ;
}
generated quantities {
  for (x in xs)
    print("x = ", x > 0 ? x : -x);
}
"""
