"""`js.posterior`: coupled chains on the parameters and the states, and their pilots."""
