"""Bounds from a polynomial costate, for models in which many states bend the dynamics."""
