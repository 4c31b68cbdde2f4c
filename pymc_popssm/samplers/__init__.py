"""A folder for each algorithm. They share `shared` and `filters`, and only `automatic` knows
them all."""
