"""Approximations of the smoothing law, used only to propose particles."""
