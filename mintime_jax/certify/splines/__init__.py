"""The checker of a time to go that is a spline in the state."""
