"""The front: ever finer sweeps, forward and backward, on a map whose weather changes."""
