#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(y);
  PARAMETER(drift);
  PARAMETER(logit);
  PARAMETER(log_process);
  PARAMETER_VECTOR(log_error);
  PARAMETER_MATRIX(u_x);
  matrix<Type> covariance(4, 4);
  covariance.fill(1.3 * invlogit(logit) - 0.3);
  covariance.diagonal().fill(1);
  density::MVNORM_t<Type> step(covariance * exp(2 * log_process));
  Type total = 0;
  for (int t = 0; t < y.rows(); t++) {
    if (t) total -= step(vector<Type>(u_x.row(t) - u_x.row(t - 1)) - drift);
    for (int s = 0; s < 4; s++) {
      if (!t) total += dnorm(u_x(0, s), Type(6.5), Type(2), true);
      if (!R_IsNA(asDouble(y(t, s)))) total += dnorm(y(t, s), u_x(t, s), exp(log_error(s)), true);
    }
  }
  return -total;
}
