"""Markov kernels on paths, and their couplings."""
