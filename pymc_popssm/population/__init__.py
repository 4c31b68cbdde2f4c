"""What a user writes: a `Population`, its life cycle and its observations."""
