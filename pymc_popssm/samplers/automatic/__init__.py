"""What plain ``pm.sample()`` does, and the only folder that knows every algorithm.

`chooser` claims a model's variables from PyMC. `plans` lists the ways to sample them, and picks one
from the model's `structure` and from `pilots`.
"""

from pymc_popssm.samplers.automatic.chooser import steps_for

__all__ = ["steps_for"]
