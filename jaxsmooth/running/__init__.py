"""The algorithms. They do what a plan says, and decide nothing."""
