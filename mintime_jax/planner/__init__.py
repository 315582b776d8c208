"""A local optimiser that is a pure JAX function. It proves nothing."""
