"""The user's model, parameters and data, checked and bound into the target of a call."""
