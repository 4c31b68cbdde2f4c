"""``ps.sample``: the steps of ``pm.sample`` in our own loop, which can stop itself and be saved."""
