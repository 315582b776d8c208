"""Paths by shooting: a search from many random controls, and a polish of the best."""
