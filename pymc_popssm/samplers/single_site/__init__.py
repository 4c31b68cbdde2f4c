"""Steps that update one number at a time, as Newman et al. (2009) do."""
