"""A path on a map: a search along isochrones, shortened by linear programs."""
