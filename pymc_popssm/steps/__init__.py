"""PyMC step methods for models with populations."""
