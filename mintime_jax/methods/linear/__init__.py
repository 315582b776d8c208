"""Linear systems: a conic program gives the path, and its dual the costates that prove it."""
