"""Tempered SMC, for the posterior and the evidence, with its checkpoints."""
