#include <TMB.hpp>

template <class Type>
Type seen(Type y, Type log_mean, Type log_sd) {
  return R_IsNA(asDouble(y)) ? Type(0) : dnorm(log(y), log_mean, exp(log_sd), true) - log(y);
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(caught);
  DATA_MATRIX(q1);
  DATA_MATRIX(q3);
  DATA_MATRIX(m);
  DATA_MATRIX(scaled);
  PARAMETER_VECTOR(log_sd_f);
  PARAMETER_VECTOR(log_sd_n);
  PARAMETER_VECTOR(log_sd);
  PARAMETER(logit_rho);
  PARAMETER_VECTOR(log_q);
  PARAMETER_VECTOR(log_scale);
  PARAMETER_MATRIX(u_n);
  PARAMETER_MATRIX(u_f);
  matrix<Type> covariance(6, 6);
  for (int a = 0; a < 6; a++)
    for (int b = 0; b < 6; b++)
      covariance(a, b) =
          exp(log_sd_f(a > 0) + log_sd_f(b > 0) + abs(a - b) * log(invlogit(logit_rho)));
  density::MVNORM_t<Type> step(covariance);
  vector<Type> scale = scaled * log_scale, mean(6), alive(6);
  Type total = 0;
  for (int t = 0; t < m.rows(); t++) {
    if (t) total -= step(vector<Type>(u_f.row(t) - u_f.row(t - 1)));
    for (int a = 0; a < 6; a++) {
      Type n = u_n(t, a), f = u_f(t, a), z = exp(f) + m(t, a);
      if (t) total += dnorm(n, mean(a), exp(log_sd_n(a > 0)), true);
      else total += dnorm(n, Type(10), Type(3), true) + dnorm(f, Type(-1), Type(1.5), true);
      total += seen(caught(t, a), n + f + log((1 - exp(-z)) / z) - scale(t), log_sd(a < 2 ? a : 2));
      if (a < 5) total += seen(q1(t, a), log_q(a) + n - 0.125 * z, log_sd(3 + (a > 0)));
      if (a < 4) total += seen(q3(t, a), log_q(5 + a) + n - 0.625 * z, log_sd(5 + (a > 0)));
      alive(a) = n - z;
    }
    mean << u_n(t, 0), alive.head(4), logspace_add(alive(4), alive(5));
  }
  return -total;
}
