"""Draws that are proposed in the light of all later data, whatever the parameters are.

As in `dynamics.guide`, a sampler moves a standard normal e, a draw's latent normal is z = a + b e,
and any a and b leave the posterior exact. Here they come from a Gaussian model of the whole path:

1. `linearised` writes a year as scalar nodes, and takes their slopes at a *reference* path.
2. `elimination` plans a backward information filter over those nodes, which follows their sparsity.
3. `draws` goes forwards, and gives each element of a draw what the later data say of it, given the
   stages and draws that have really been made. `proposals` turns that into its a and b.
4. `path` joins those up, and describes the reference.
"""

from pymc_popssm.dynamics.lookahead.path import LookAhead

__all__ = ["LookAhead"]
