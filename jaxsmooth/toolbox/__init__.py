"""Tools that know nothing of smoothing: pytrees, randomness, archives, and the ways of JAX."""
