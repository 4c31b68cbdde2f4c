"""One year of a population as a graph: its draws, their families and its surveys; and the
random variables of a whole path."""
