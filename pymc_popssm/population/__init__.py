"""Describing a population: its stages, its life cycle and its observations."""
