"""Lower bounds by linear programs, which shrink the tube of paths in time until it is empty."""
