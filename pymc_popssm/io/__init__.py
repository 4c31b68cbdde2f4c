"""Field data files, read into tables and arrays."""
