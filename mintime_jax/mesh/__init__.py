"""Fitting the earliest time of arrival on a mesh of triangles. None of this is trusted."""
