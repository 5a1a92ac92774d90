"""The user's model and data, converted and checked, as the target that a call works on."""
