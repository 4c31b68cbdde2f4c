#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(marray);
  PARAMETER_VECTOR(logits);
  Type survival = invlogit(logits(0)), recapture = invlogit(logits(1)), total = 0;
  int k = marray.rows();
  for (int i = 0; i < k; i++) {
    Type unseen = survival, never = 1;
    for (int j = i; j < k; j++) {
      total += marray(i, j) * log(unseen * recapture);
      never -= unseen * recapture;
      unseen *= (1 - recapture) * survival;
    }
    total += marray(i, k) * log(never);
  }
  return -total;
}
