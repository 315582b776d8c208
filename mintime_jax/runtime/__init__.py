"""How kernels are run: precision, devices, batching and the clock."""
