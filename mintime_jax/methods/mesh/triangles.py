"""A mesh of triangles, refined by bisection at the newest vertex (Mitchell, 1989).

A triangle `(a, b, c)` turns left, and is always cut from the middle of `ab` to `c`. So only a few
shapes ever occur, and each mesh holds every function that an earlier one does.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Mesh(NamedTuple):
    points: Float[np.ndarray, "points 2"]
    triangles: Int[np.ndarray, "cells 3"]

    @property
    def corners(self) -> Float[np.ndarray, "cells 3 2"]:
        return self.points[self.triangles]


class Refinement(NamedTuple):
    mesh: Mesh
    parents: Int[np.ndarray, " cells"]
    cuts: Int[np.ndarray, " cells"]  # between each cell and its parent
    edges: Int[np.ndarray, "added 2"]  # whose middles are the new points

    def carry(self, values: Float[np.ndarray, " points"]) -> np.ndarray:
        """The same function, on the new points too."""
        return np.concatenate([values, values[self.edges].mean(axis=1)])


def grid(xs: np.ndarray, ys: np.ndarray) -> Mesh:
    """Two triangles in each rectangle. The diagonals alternate, so no direction is favoured."""
    numbers = np.arange(len(xs) * len(ys)).reshape(len(xs), len(ys))
    ring = np.stack([numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]], -1)
    is_odd = np.indices(ring.shape[:2]).sum(axis=0) % 2 == 1
    ring = np.where(is_odd[..., None], np.roll(ring, 1, axis=2), ring).reshape(-1, 4)
    points = np.stack(np.meshgrid(xs, ys, indexing="ij"), axis=-1).reshape(-1, 2)
    return Mesh(points, np.vstack([ring[:, [2, 0, 1]], ring[:, [0, 2, 3]]]))


def bisect(mesh: Mesh, marked: Bool[np.ndarray, " cells"]) -> Refinement:
    """Cut the marked cells, and as many others as keep the mesh edge to edge."""
    points, triangles = mesh
    pairs = np.sort([triangles, np.roll(triangles, -1, axis=1)], axis=0)
    keys, sides = np.unique(pairs[0] * len(points) + pairs[1], return_inverse=True)
    is_cut = np.zeros(len(keys), bool)
    while marked.any():
        is_cut[sides[marked, 0]] = True
        marked = is_cut[sides].any(axis=1) & ~is_cut[sides[:, 0]]
    edges = np.column_stack(np.divmod(keys[is_cut], len(points)))
    middles = np.where(is_cut, len(points) + np.cumsum(is_cut) - 1, -1)[sides]
    parents, cuts = np.arange(len(triangles)), np.zeros(len(triangles), int)
    for _ in range(2):  # the children's own sides to cut are their parent's other two
        is_split = middles[:, 0] >= 0
        (a, b, c), (ab, bc, ca) = triangles[is_split].T, middles[is_split].T
        none = np.full(len(a), -1)
        triangles = np.vstack([triangles[~is_split], np.c_[c, a, ab], np.c_[b, c, ab]])
        middles = np.vstack([middles[~is_split], np.c_[ca, none, none], np.c_[bc, none, none]])
        parents = np.r_[parents[~is_split], np.tile(parents[is_split], 2)]
        cuts = np.r_[cuts[~is_split], np.tile(cuts[is_split] + 1, 2)]
    points = np.vstack([points, points[edges[:, 0]] / 2 + points[edges[:, 1]] / 2])
    return Refinement(Mesh(points, triangles), parents, cuts, edges)


def gradient_weights(corners: Float[np.ndarray, "cells 3 2"]) -> Float[np.ndarray, "cells 3 2"]:
    """The gradient of the function that is 1 at each corner, and 0 at the other two."""
    opposite = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    return opposite[..., ::-1] * [-1, 1] / (2 * areas(corners))[:, None, None]


def areas(corners: Float[np.ndarray, "cells 3 2"]) -> np.ndarray:
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / 2
