"""What the traced functions of a model say about it. Only what is understood is accepted."""
