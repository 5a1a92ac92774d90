"""The calls at fixed parameters, and the steps that all calls share."""
