"""The choice of the kernel, the guide, the route of the score, and the length of the run."""
