"""Particle MCMC: PMMH and particle Gibbs."""
