"""Numba code that knows nothing of PyMC: quantiles, linear algebra and trajectories."""
