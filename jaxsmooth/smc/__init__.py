"""Particle filters, for one chain or two, and the paths that can be read from them.

Arrays here have a chain axis of length 1 or 2, just before the particle axis.
"""
