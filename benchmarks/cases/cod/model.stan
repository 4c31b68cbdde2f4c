// The model of examples/assessments/cod.py. The states are centred, as the data pin them down.
functions {
  // Each record's place in a matrix of years by ages, once that is a vector.
  array[] int cells(array[] int year, array[] int age, int Y) {
    array[size(year)] int place;
    for (i in 1:size(year)) place[i] = year[i] + Y * (age[i] - 1);
    return place;
  }
}
data {
  int Y, first_doubted, n_catch, n_q1, n_q3;
  matrix[Y, 6] M;
  array[n_catch] int catch_year, catch_age;
  array[n_q1] int q1_year, q1_age;
  array[n_q3] int q3_year, q3_age;
  vector[n_catch] log_catch;
  vector[n_q1] log_q1;
  vector[n_q3] log_q3;
}
transformed data {
  array[n_catch] int c = cells(catch_year, catch_age, Y);
  array[n_q1] int s1 = cells(q1_year, q1_age, Y);
  array[n_q3] int s3 = cells(q3_year, q3_age, Y);
  array[6] int group = {1, 2, 2, 2, 2, 2};
  array[n_catch] int catch_sd = {1, 2, 3, 3, 3, 3}[catch_age];
  array[n_q1] int q1_sd = {4, 5, 5, 5, 5}[q1_age];
  array[n_q3] int q3_sd = {6, 7, 7, 7}[q3_age];
}
parameters {
  vector<lower=0>[2] sd_f, sd_n;
  vector<lower=0>[7] sd_obs;
  real<lower=0, upper=1> rho;
  vector[9] log_q;
  vector[13] log_scale;
  matrix[Y, 6] log_n, log_f;
}
model {
  matrix[Y, 6] Z = exp(log_f) + M;
  matrix[Y - 1, 6] survivors = log_n[:(Y - 1)] - Z[:(Y - 1)];
  vector[6 * Y] n = to_vector(log_n), z = to_vector(Z);
  vector[Y] scale = rep_vector(0, Y);
  scale[first_doubted:(first_doubted + 12)] = log_scale;

  sd_f ~ normal(0, 0.5);
  sd_n ~ std_normal();
  sd_obs ~ std_normal();
  log_q ~ normal(-4, 3);
  log_scale ~ std_normal();

  log_n[1] ~ normal(10, 3);
  log_n[2:, 1] ~ normal(log_n[:(Y - 1), 1], sd_n[1]);
  to_vector(log_n[2:, 2:5]) ~ normal(to_vector(survivors[, 1:4]), sd_n[2]);
  log_n[2:, 6] ~ normal(log_sum_exp(survivors[, 5], survivors[, 6]), sd_n[2]);

  // The changes in log F are an autoregression over the ages, so no matrix need be factored.
  matrix[Y - 1, 6] change = diag_post_multiply(log_f[2:] - log_f[:(Y - 1)], inv(sd_f[group]));
  log_f[1] ~ normal(-1, 1.5);
  target += std_normal_lupdf(change[, 1]) - (Y - 1) * sum(log(sd_f[group]));
  target += normal_lupdf(to_vector(change[, 2:]) | rho * to_vector(change[, :5]), sqrt(1 - rho ^ 2));

  log_catch ~ normal(
    n[c] + to_vector(log_f)[c] + log1m_exp(-z[c]) - log(z[c]) - scale[catch_year], sd_obs[catch_sd]
  );
  log_q1 ~ normal(log_q[q1_age] + n[s1] - 0.125 * z[s1], sd_obs[q1_sd]);
  log_q3 ~ normal(log_q[6:][q3_age] + n[s3] - 0.625 * z[s3], sd_obs[q3_sd]);
}
