// The field has each group's intercept and slope, centred, as a column.
#include "TMB.h"

template <class Type>
Type student_3(Type x) {
  return log(2 / (M_PI * sqrt(3.0) * 2.5)) - 2 * log(1 + x * x / (3 * 2.5 * 2.5));
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IVECTOR(Y);
  DATA_MATRIX(X);
  DATA_IVECTOR(J_1);
  DATA_VECTOR(Z_1_1);
  DATA_VECTOR(Z_1_2);
  PARAMETER(b);
  PARAMETER(intercept);
  PARAMETER_VECTOR(log_sd);
  PARAMETER(atanh_rho);
  PARAMETER_MATRIX(field);
  vector<Type> sd = exp(log_sd);
  Type rho = tanh(atanh_rho), unexplained = 1 - rho * rho;

  Type target = dnorm(b, Type(0), Type(2), true) + student_3(intercept);
  for (int k = 0; k < 2; k++) target += log(2.0) + student_3(sd(k)) + log_sd(k);
  target += log(unexplained / 2);  // LKJ(1) is uniform.

  vector<Type> first = field.row(0), second = field.row(1);
  second -= rho * sd(1) / sd(0) * first;
  target -= 0.5 * (first * first).sum() / (sd(0) * sd(0));
  target -= 0.5 * (second * second).sum() / (sd(1) * sd(1) * unexplained);
  target -= Type(field.cols()) * (log(2 * M_PI) + log_sd.sum() + 0.5 * log(unexplained));

  // Written out, this is faster than `dbinom_robust`, and no predictor here is near overflow.
  Type centre = X.col(1).mean();
  for (int i = 0; i < Y.size(); i++) {
    int j = J_1(i) - 1;
    Type eta = intercept + b * (X(i, 1) - centre) + field(0, j) * Z_1_1(i) + field(1, j) * Z_1_2(i);
    target -= log(1 + exp(Y(i) ? -eta : eta));
  }
  return -target;
}
