"""Sequential Monte Carlo: the posterior with its evidence, and learning a year at a time."""
