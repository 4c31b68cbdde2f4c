"""Spatial capture-recapture (Borchers and Efford 2008), with the activity centres summed out."""
