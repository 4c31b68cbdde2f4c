"""Local moves: one site's whole path at a time, for small counts that cannot be summed out."""
