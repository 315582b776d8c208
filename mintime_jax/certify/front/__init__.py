"""The checker of the front: sets that hold every path, swept through changing weather."""
