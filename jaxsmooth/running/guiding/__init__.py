"""The guide: a Gaussian approximation of the smoothing law, used only to propose particles."""
