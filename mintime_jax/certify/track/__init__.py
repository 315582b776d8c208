"""The checker of the track method."""
