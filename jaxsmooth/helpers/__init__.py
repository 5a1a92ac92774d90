"""Tools that know nothing of smoothing: pytrees, argument checks, archives and messages."""
