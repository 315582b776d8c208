"""The strategy that shrinks the tube of paths that arrive in time, until it is empty."""
