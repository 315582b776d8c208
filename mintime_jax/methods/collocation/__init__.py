"""Paths by collocation: the states are unknowns beside the controls, and IPOPT finds both."""
