// Survivors and recruits, with 0 to K - 1 birds summed out by the forward algorithm. All sites share
// one transition matrix, so a year is one matrix product. Exact but for the limit K.
data {
  int Y;
  int S;
  int K;
  int most_visits;
  array[Y, S] int visits;
  array[Y] matrix[S, K] choices;  // the product of a site's binomial coefficients
  real counted;                   // the sum of all counts
}
transformed data {
  row_vector[K] birds = linspaced_row_vector(K, 0, K - 1);
  row_vector[K] log_factorial = lgamma(birds + 1);
  matrix[most_visits + 1, K] trials = linspaced_vector(most_visits + 1, 0, most_visits) * birds;
  array[Y, S] int row_of;
  for (t in 1:Y) for (i in 1:S) row_of[t, i] = visits[t, i] + 1;
}
parameters {
  real<lower=0, upper=100> first;
  real<lower=0, upper=5> recruits;
  real<lower=0, upper=1> survival, detection;
}
model {
  // Each further bird of this year adds one to next year's, if it survives.
  matrix[K, K] transition;
  transition[1] = exp(log(recruits) * birds - recruits - log_factorial);
  for (n in 2:K) {
    row_vector[K] fewer = transition[n - 1];
    transition[n] = survival * append_col(0, head(fewer, K - 1)) + (1 - survival) * fewer;
  }
  matrix[most_visits + 1, K] all_missed = exp(log1m(detection) * trials);
  matrix[S, K] forward = rep_matrix(exp(log(first) * birds - first - log_factorial), S);
  for (t in 1:Y) {
    if (t > 1) forward = forward * transition;
    forward = forward .* choices[t] .* all_missed[row_of[t]];
  }
  target += sum(log(forward * ones_vector(K))) + counted * logit(detection);
}
