// The field is the log variance, centred, so that its Hessian is tridiagonal.
#include "TMB.h"

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  PARAMETER(mu);
  PARAMETER(logit_phi);
  PARAMETER(log_sigma);
  PARAMETER_VECTOR(field);
  int n = y.size();
  Type share = invlogit(logit_phi), phi = 2 * share - 1, sigma = exp(log_sigma);

  Type target = log(share * (1 - share));                                   // Uniform.
  target += log(2 / (5 * M_PI * (1 + sigma * sigma / 25))) + log_sigma;  // Half Cauchy.
  target -= log(10 * M_PI * (1 + mu * mu / 100));

  vector<Type> centred = field - mu;
  vector<Type> steps = centred.tail(n - 1) - phi * centred.head(n - 1);
  Type squares = (1 - phi * phi) * centred(0) * centred(0) + (steps * steps).sum();
  target += 0.5 * log(1 - phi * phi) - n * log_sigma - 0.5 * squares / (sigma * sigma);
  target -= 0.5 * (field + y * y * exp(-field)).sum() + n * log(2 * M_PI);
  return -target;
}
