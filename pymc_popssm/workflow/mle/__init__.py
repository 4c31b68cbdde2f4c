"""Maximum likelihood: ``ps.find_mle``. docs/methods/maximum_likelihood.md has the method."""
