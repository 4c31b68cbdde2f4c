"""Matplotlib plots. Each takes axes to draw on, and returns them."""
