"""CountHMC: gradients move the parameters and the latent normals of a path."""
