"""What plain ``pm.sample()`` does: the one place that knows every algorithm."""
