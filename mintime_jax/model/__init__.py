"""The problem as the user states it, and as the engines use it."""
