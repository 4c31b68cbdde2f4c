// The model of examples/assessments/salmon.py, centred. Brood b has its four-year-olds in year
// b - 3, and its parents in year b - 7.
data {
  int Y;
  vector[Y] escapement, harvest;
  array[Y, 4] int ages;
}
transformed data {
  matrix[Y, 4] aged = to_matrix(ages);
  vector[Y] n_aged = aged * rep_vector(1, 4), log_escapement = log(escapement);
  vector[Y] log_harvest = log(harvest);
}
parameters {
  real<lower=0> log_alpha, beta, sigma, sigma0;
  real<lower=-1, upper=1> phi;
  real log_r0;
  simplex[4] maturity;
  real<lower=0, upper=1> d_scale;
  vector<lower=0, upper=1>[Y] u;
  vector[Y + 3] log_size;
  array[Y + 3] simplex[4] shares;
}
model {
  vector[Y + 3] sizes = exp(log_size);
  matrix[Y, 4] run;
  for (a in 1:4) {
    run[, a] = sizes[(5 - a):(Y + 4 - a)] .* to_vector(shares[(5 - a):(Y + 4 - a), a]);
  }
  vector[Y] log_run = log(run * rep_vector(1, 4));
  vector[Y] log_spawners = log_run + log1m(u);
  vector[Y - 4] log_parents = log_spawners[:(Y - 4)];
  vector[Y - 4] resid = log_size[8:] - (log_parents + log_alpha - beta * exp(log_parents));

  log_alpha ~ normal(0, 3);
  beta ~ normal(0, 0.1);
  sigma ~ normal(0, 2);
  log_r0 ~ normal(5, 2);
  sigma0 ~ inv_gamma(2, 1);

  shares ~ dirichlet(maturity / square(d_scale));
  log_size[:7] ~ normal(log_r0, sigma0);
  // A residual is its brood's log size less a function of earlier broods, so the Jacobian is one.
  target += normal_lupdf(resid[1] | 0, sigma / sqrt(1 - square(phi)));
  target += normal_lupdf(resid[2:] | phi * resid[:(Y - 5)], sigma);

  log_escapement ~ normal(log_spawners, 0.15);
  log_harvest ~ normal(log_run + log(u), 0.1);
  target += sum(aged .* log(run)) - dot_product(n_aged, log_run);  // the multinomials
}
