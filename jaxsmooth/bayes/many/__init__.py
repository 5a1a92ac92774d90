"""Posteriors over many parameters, by preconditioned Hamiltonian or blocked steps."""
