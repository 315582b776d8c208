"""Both bounds on a map, from the earliest time of arrival on a mesh of triangles."""
