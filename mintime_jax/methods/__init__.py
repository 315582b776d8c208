"""Each folder is one way to move a bound. None is trusted, and none imports another."""
