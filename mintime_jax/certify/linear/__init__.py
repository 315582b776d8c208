"""The check of the costates that rule out the times at which a linear system could arrive."""
