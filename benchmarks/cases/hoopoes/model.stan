// The model of examples/hoopoes.py. Stan has no integer parameters, so each count is a log-normal
// with its draw's mean and variance. The year effects are non-centred. Approximate.
functions {
  real matched_lpdf(vector count, vector expected, vector squared_cv) {
    vector[rows(count)] log_variance = log1p(squared_cv);
    return lognormal_lpdf(count | log(expected) - 0.5 * log_variance, sqrt(log_variance));
  }
}
data {
  int K;
  vector[K + 1] y;
  matrix[K + 1, 2] broods;
  array[K + 1, 2] int fledglings;
  array[2, K, K + 1] int m;  // m-arrays of juveniles and of adults
}
transformed data {
  // The likelihood of the recaptures needs only these tallies, by age class and interval.
  array[2] vector[K] lived = rep_array(zeros_vector(K), 2);
  array[2] vector[K] lost;
  vector[2] caught = zeros_vector(2);
  for (age in 1:2) for (i in 1:K) {
    lost[age, i] = m[age, i, K + 1];
    for (j in i:K) {
      for (t in i:j) lived[t == i ? age : 2, t] += m[age, i, j];
      caught[j == i ? age : 2] += m[age, i, j];
    }
  }
}
parameters {
  real<lower=0, upper=1> phi_j, phi_a, p, p_j;
  real<lower=0, upper=3> omega, phi_j_sd, phi_a_sd, omega_sd, f1_sd, f2_sd;
  real<lower=0, upper=10> f1, f2;
  real<lower=0.4, upper=20> sigma;
  vector[K] phi_j_effect, phi_a_effect, omega_effect;
  vector[K + 1] f1_effect, f2_effect;
  vector<lower=0.5, upper=50.5>[3] first;
  vector<lower=0>[K] recruits, survivors, immigrants;
}
model {
  phi_j_effect ~ std_normal();
  phi_a_effect ~ std_normal();
  omega_effect ~ std_normal();
  f1_effect ~ std_normal();
  f2_effect ~ std_normal();
  array[2] vector[K] phi = {inv_logit(logit(phi_j) + phi_j_sd * phi_j_effect),
                            inv_logit(logit(phi_a) + phi_a_sd * phi_a_effect)};
  array[2] vector[K + 1] f = {f1 * exp(f1_sd * f1_effect), f2 * exp(f2_sd * f2_effect)};
  array[2] real recapture = {p_j, p};

  vector[K] never;  // the chance that an adult at the end of an interval is not seen later
  never[K] = 1;
  for (back in 1:(K - 1)) {
    int t = K - back;
    never[t] = 1 - phi[2, t + 1] * (1 - (1 - p) * never[t + 1]);
  }
  for (age in 1:2) {
    fledglings[:, age] ~ poisson(broods[:, age] .* f[age]);
    target += dot_product(lived[age], log(phi[age]));
    target += caught[age] * log(recapture[age]);
    target += (sum(lived[age]) - caught[age]) * log1m(recapture[age]);
    target += dot_product(lost[age], log1m(phi[age] .* (1 - (1 - recapture[age]) * never)));
  }

  vector[K + 1] novices = append_row(first[1] + first[3], recruits + immigrants);
  vector[K + 1] older = append_row(first[2], survivors);
  vector[K + 1] N = novices + older;
  vector[K] born = 0.5 * phi[1] .* head(f[1] .* novices + f[2] .* older, K);
  vector[K] surviving = phi[2] .* head(N, K);
  vector[K] arriving = omega * exp(omega_sd * omega_effect) .* head(N, K);
  recruits ~ matched(born, inv(born));
  survivors ~ matched(surviving, (1 - phi[2]) ./ surviving);
  immigrants ~ matched(arriving, inv(arriving));
  y ~ normal(N, sigma);
}
