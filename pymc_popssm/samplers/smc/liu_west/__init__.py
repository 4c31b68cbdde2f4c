"""Learning states and parameters a year at a time (Liu and West 2001)."""
