"""All that exists only to please a compiler, a platform or one version of JAX.

The rest of the package says what to compute, and calls this one for how.
"""
