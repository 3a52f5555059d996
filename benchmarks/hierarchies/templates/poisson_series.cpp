// The field is the log rate.
#include "TMB.h"

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(cases);
  PARAMETER(mu);
  PARAMETER(logit_rho);
  PARAMETER(log_sigma);
  PARAMETER_VECTOR(field);
  int n = cases.size();
  Type rho = invlogit(logit_rho), sigma = exp(log_sigma);

  Type target = dnorm(mu, Type(0), Type(2), true);
  target += log(6.0) + 2 * log(rho * (1 - rho));                          // Beta(2, 2).
  target += log(2.0) + dnorm(sigma, Type(0), Type(1), true) + log_sigma;  // Half normal.

  vector<Type> centred = field - mu;
  vector<Type> steps = centred.tail(n - 1) - rho * centred.head(n - 1);
  Type squares = (1 - rho * rho) * centred(0) * centred(0) + (steps * steps).sum();
  target += 0.5 * log(1 - rho * rho) - n * (log_sigma + 0.5 * log(2 * M_PI)) - 0.5 * squares / (sigma * sigma);
  for (int t = 0; t < n; t++) target += cases(t) * field(t) - exp(field(t)) - std::lgamma(asDouble(cases(t)) + 1);
  return -target;
}
