"""PyMC distributions for ecological data, usable with or without a population."""
