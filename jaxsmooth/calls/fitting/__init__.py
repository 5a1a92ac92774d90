"""Maximum likelihood from unbiased scores."""
