"""From PyTensor graphs, and a population's one-year graph above all, to machine code."""
