"""What an ecologist does with a model or a fit: compare, forecast, check."""
