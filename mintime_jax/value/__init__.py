"""Value functions, their bases, and the Hamiltonian."""
