"""What several algorithms need: a step's view of a model, results and workers."""
