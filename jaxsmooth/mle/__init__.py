"""Maximum likelihood, from unbiased scores or from response surfaces."""
