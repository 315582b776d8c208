"""The loop that shares out the effort, and all that it and a strategy tell each other."""
