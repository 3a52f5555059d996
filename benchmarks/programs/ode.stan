// A drug that is absorbed from the gut, and cleared from the blood at a saturating rate.
functions {
  vector kinetics(real t, vector amount, real absorption, real top_rate, real half_saturation) {
    real absorbed = absorption * amount[1];
    return [-absorbed, absorbed - top_rate * amount[2] / (half_saturation + amount[2])]';
  }
}
data {
  int<lower=1> T;
  array[T] real times;
  real<lower=0> dose;
  vector<lower=0>[T] measured;
}
parameters {
  real<lower=0> absorption;
  real<lower=0> top_rate;
  real<lower=0> half_saturation;
  real<lower=0> sigma;
}
model {
  array[T] vector[2] amount = ode_rk45(kinetics, [dose, 0]', 0, times, absorption, top_rate, half_saturation);
  absorption ~ lognormal(0, 0.5);
  top_rate ~ lognormal(0, 0.5);
  half_saturation ~ lognormal(1, 0.5);
  sigma ~ normal(0, 0.5);
  measured ~ lognormal(log(amount[ : , 2]), sigma);
}
