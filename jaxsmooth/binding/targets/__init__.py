"""What is smoothed: a series, a panel, or either with its parameters."""
