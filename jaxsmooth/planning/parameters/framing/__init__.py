"""The pilot of a posterior over many parameters."""
