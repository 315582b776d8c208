"""The paper's linear program, with a time to go that is a spline in the state."""
