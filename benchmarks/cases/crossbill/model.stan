// Dynamic occupancy, with the states summed out by the forward algorithm at all sites at once. Exact.
data {
  int Y;
  int S;
  array[Y] vector[S] found;   // visits that found the species
  array[Y] vector[S] missed;  // and those that did not
  array[Y] vector[S] blank;   // 1 where no visit found it
}
parameters {
  real<lower=0, upper=1> first, colonisation, extinction, detection;
}
model {
  real log_found = log(detection);
  real log_missed = log1m(detection);
  vector[S] forecast = rep_vector(first, S);
  for (t in 1:Y) {
    vector[S] if_occupied = forecast .* exp(log_found * found[t] + log_missed * missed[t]);
    vector[S] likelihood = if_occupied + blank[t] .* (1 - forecast);
    target += log(likelihood);
    if (t < Y) {
      forecast = colonisation + (1 - extinction - colonisation) * (if_occupied ./ likelihood);
    }
  }
}
