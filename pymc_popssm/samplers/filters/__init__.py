"""Particle and Kalman filters, and the likelihoods that samplers get from them."""
