"""CountHMC: gradients move the parameters and the normal scores of a path."""
