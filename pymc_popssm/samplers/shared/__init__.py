"""What several algorithms need: a step's view of a model, priors, results and workers."""
