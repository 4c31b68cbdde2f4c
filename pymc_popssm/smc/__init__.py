"""Particle filters for populations."""
