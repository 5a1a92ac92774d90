"""The unbiased estimator `H_{k:m}`, and the coupled chains that it drives."""
