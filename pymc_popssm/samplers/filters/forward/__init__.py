"""The exact likelihood of sites that are small and independent, by the forward algorithm."""
