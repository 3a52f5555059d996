// Two crossed factors, one of which has no effect, so that its scale runs down a funnel.
data {
  int<lower=1> I;
  int<lower=1> J;
  matrix[I, J] y;
}
parameters {
  real mu;
  vector[I] a;
  row_vector[J] b;
  vector<lower=0>[3] sigma;
}
model {
  mu ~ normal(0, 5);
  sigma ~ cauchy(0, 1);
  a ~ normal(0, sigma[1]);
  b ~ normal(0, sigma[2]);
  for (i in 1 : I) {
    y[i] ~ normal(mu + a[i] + b, sigma[3]);
  }
}
