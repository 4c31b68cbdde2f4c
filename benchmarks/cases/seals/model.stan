// The grey seal model of docs/grey_seals.md. Stan has no integer parameters, so each count is a
// non-centred normal with its draw's mean and variance, and movement has no noise. Approximate.
functions {
  vector binomial_like(vector n, vector p, vector z) {
    vector[rows(n)] expected = n .* p;
    return expected + z .* sqrt(expected .* (1 - p));
  }
  vector binomial_like(vector n, real p, vector z) {
    return p * n + z .* sqrt(p * (1 - p) * n);
  }
}
data {
  int T;
  int R;
  array[T] vector[R] y;
  matrix[R, R] distance;
  vector[R] beta_scale;
}
parameters {
  real<lower=0, upper=1> alpha, phi_ad, phi_j;
  real<lower=0> gamma_dd, gamma_dist, psi;
  vector<lower=0>[R] beta;
  array[7] vector<lower=0.7, upper=1.3>[R] blur;
  array[T, 7] vector[R] z;  // ages 1 to 5, older females, and pups
}
model {
  alpha ~ beta(22.05, 1.15);
  phi_ad ~ beta(22.05, 1.15);
  phi_j ~ beta(14.53, 6.23);
  gamma_dd ~ exponential(1 / 3.89);
  gamma_dist ~ gamma(2.25, 1 / 0.22);
  psi ~ gamma(2.1, 1 / 66.67);
  beta ~ gamma(4, inv(beta_scale));
  for (t in 1:T) for (stage in 1:7) z[t, stage] ~ std_normal();

  array[5] vector[R] young;
  vector[R] pups = blur[7] .* (y[1] + y[1] / sqrt(140) .* z[1, 7]);
  vector[R] cohort = binomial_like(pups, 0.5 * phi_j ./ (1 + beta .* pups), z[1, 1]);
  for (age in 1:5) {
    if (age > 1) cohort = binomial_like(cohort, phi_ad, z[1, age]);
    young[age] = blur[age] .* cohort;
  }
  vector[R] adults = blur[6] .* (pups + sqrt((1 - alpha) * pups) .* z[1, 6]) / alpha;

  matrix[R, R] pull = gamma_dd * exp(-gamma_dist * distance);
  real cv = inv_sqrt(psi);
  for (t in 2:T) {
    vector[R] phi = phi_j ./ (1 + beta .* pups);
    matrix[R, R] odds;  // by destination and origin
    for (origin in 1:R) for (destination in 1:R) {
      if (phi[destination] > phi[origin]) {
        odds[destination, origin] = pull[origin, destination] * (phi[destination] - phi[origin]);
      } else {
        odds[destination, origin] = destination == origin;
      }
    }
    adults = binomial_like(young[5] + adults, phi_ad, z[t, 6]);
    young[5] = odds * (binomial_like(young[4], phi_ad, z[t, 5]) ./ (ones_row_vector(R) * odds)');
    for (age in {4, 3, 2}) young[age] = binomial_like(young[age - 1], phi_ad, z[t, age]);
    young[1] = binomial_like(pups, 0.5 * phi, z[t, 1]);
    pups = binomial_like(adults, alpha, z[t, 7]);
    y[t] ~ normal(pups, cv * pups);
  }
}
