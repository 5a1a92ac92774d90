"""What is smoothed: a model, bound to its parameters and data, and how that can fail."""
