"""Coordinates in which a posterior over many unknowns is nearly standard normal."""
