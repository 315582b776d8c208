"""The strategy for maps."""
