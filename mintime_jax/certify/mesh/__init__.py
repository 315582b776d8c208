"""The check of a mesh: a lower bound on the time at which each place can be reached."""
