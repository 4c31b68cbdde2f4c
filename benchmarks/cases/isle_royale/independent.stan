// The wolves' transition is exact: a sum over the number of survivors. The moose, who number
// hundreds, are approximated: they are continuous, and each transition is normal with the mean and
// variance of the binomial survivors plus the Poisson calves. A negative datum is a missing one.
data {
  int T;
  array[T] int wolves;
  vector[T] counted, kill_rate;
  vector[T - 1] calves_per_adult;
  int gaps;
  array[gaps] int snow_gaps;
  vector[T - 1] known_snow, time;
}
transformed data {
  vector[15] frequency = linspaced_vector(15, 1, 15) * pi() / 4;
  matrix[T - 1, 15] basis = sin((time + 2) * frequency') / sqrt(2);  // sines on [-2, 2]
  vector[max(wolves) + 1] kept = linspaced_vector(max(wolves) + 1, 0, max(wolves));
  array[T - 1] vector[max(wolves) + 1] log_ways;
  for (t in 1:T - 1)
    for (k in 0:min(wolves[t], wolves[t + 1]))
      log_ways[t, k + 1] = lchoose(wolves[t], k) - lgamma(wolves[t + 1] - k + 1);
}
parameters {
  real calving, snow_effect, mean_hazard;
  real<lower=0> eta, ell, sd_hazard, sd_wolf, attack, conversion, sd_kill, sd_calf;
  real<lower=0, upper=1> power, wolf_survival;
  real<lower=299.5, upper=900.5> first_moose;
  vector<offset=log(counted[2:]), multiplier=0.1>[T - 1] log_moose;
  vector[15] z_trend;
  vector[gaps] z_snow;
  vector[T - 1] raw_hazard, z_wolf;
}
model {
  vector[15] spectrum = eta^2 * 16.0 / 3 * 5^2.5 * ell * (5 + square(ell * frequency))^(-3);
  vector[T - 1] snow = known_snow;
  snow[snow_gaps] = z_snow;
  vector[T - 1] log_calves = calving + basis * (sqrt(spectrum) .* z_trend) + snow_effect * snow;
  vector[T] moose = append_row(first_moose, exp(log_moose));
  vector[T] log_kills;
  for (t in 1:T) {
    log_kills[t] = log(attack) + power * log((moose[t] + 1) / (wolves[t] + 1));
    if (kill_rate[t] > 0) kill_rate[t] ~ lognormal(log_kills[t], sd_kill);
    if (t == T) break;
    if (calves_per_adult[t] > 0) calves_per_adult[t] ~ lognormal(log_calves[t], sd_calf);

    // A steep fall pins the year's hazard down, so there it is sampled on its own scale.
    int fell = counted[t + 1] < 0.85 * counted[t];
    real log_hazard = fell ? raw_hazard[t] : mean_hazard + sd_hazard * raw_hazard[t];
    if (fell) raw_hazard[t] ~ normal(mean_hazard, sd_hazard);
    else raw_hazard[t] ~ std_normal();
    real eaten = 7 * wolves[t] * exp(log_kills[t]) / (moose[t] + 1);
    real s = exp(-exp(log_hazard) - eaten);
    real c = exp(log_calves[t]);
    target += normal_lpdf(moose[t + 1] | moose[t] * (s + c), sqrt(moose[t] * (s * (1 - s) + c)));
    target += log_moose[t];  // the Jacobian

    int terms = min(wolves[t], wolves[t + 1]) + 1;
    real log_pups = log(conversion * wolves[t]) + log_kills[t] + sd_wolf * z_wolf[t];
    target += wolves[t] * log1m(wolf_survival) + wolves[t + 1] * log_pups - exp(log_pups)
      + log_sum_exp(log_ways[t, :terms] + kept[:terms] * (logit(wolf_survival) - log_pups));
  }
  counted ~ lognormal(log(moose), 0.12);

  calving ~ normal(-1.7, 0.5);
  snow_effect ~ normal(0, 0.3);
  mean_hazard ~ normal(-2.3, 0.5);
  [eta, sd_wolf, sd_kill, sd_calf] ~ normal(0, 0.5);
  sd_hazard ~ std_normal();
  ell ~ lognormal(-1, 0.5);
  attack ~ lognormal(-1.5, 1);
  conversion ~ lognormal(-1, 1);
  power ~ beta(2, 2);
  wolf_survival ~ beta(15, 5);
  z_trend ~ std_normal();
  z_snow ~ std_normal();
  z_wolf ~ std_normal();
}
