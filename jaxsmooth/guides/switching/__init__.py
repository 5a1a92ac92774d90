"""Guides for a state that has a few values, alone or beside a continuous part."""
