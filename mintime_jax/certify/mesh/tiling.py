"""Triangles that cover a rectangle once, and the slopes of a function that is linear on each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...expression.interval import TINY
from ..taylor import SLACK

Points = Float[np.ndarray, "points 2"]
Triangles = Int[np.ndarray, "cells 3"]
Corners = Float[np.ndarray, "cells 3 2"]

_FLATTEST = 2.0**-20  # an area, relative to the products whose difference it is


class Slopes(NamedTuple):
    middle: Float[np.ndarray, "cells 2"]
    error: Float[np.ndarray, "cells 2"]


def is_tiling(points: Points, triangles: Triangles, window: Float[np.ndarray, "2 2"]) -> bool:
    """Whether they cover a rectangle that holds `window`, edge to edge and without overlap.

    All turn left, and edges cancel in pairs but on the rectangle's sides. So every point inside is
    covered equally often, and by the area that is once.
    """
    if not (len(triangles) and triangles.min() >= 0 and triangles.max() < len(points)):
        return False
    sides = np.stack([points.min(axis=0), points.max(axis=0)])
    doubled, size = _doubled_areas(points[triangles])
    tails, heads = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
    edges, twins = tails * len(points) + heads, heads * len(points) + tails
    is_lone = ~np.isin(twins, edges)
    ends = points[tails[is_lone], None], points[heads[is_lone], None]
    return bool(
        np.all((sides[0] <= window[0]) & (window[1] <= sides[1]))
        and np.all(doubled > _FLATTEST * size + TINY)
        and len(np.unique(edges)) == len(edges)
        and np.all(np.any((ends[0] == sides) & (ends[1] == sides), axis=(1, 2)))
        and doubled.sum() < 3 * np.prod(sides[1] - sides[0]) < np.inf
    )


def slopes_of(corners: Corners, values: Float[np.ndarray, "cells 3"]) -> Slopes:
    """By Cramer's rule, on triangles of a tiling."""
    (doubled, size), rises = _doubled_areas(corners), values[:, 1:] - values[:, :1]
    sides = corners[:, 1:] - corners[:, :1]
    terms = rises[:, :, None] * sides[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    middle = terms.sum(axis=1) / doubled[:, None]
    spread = abs(terms).sum(axis=1) + abs(middle) * size[:, None]
    return Slopes(middle, (SLACK * spread + TINY) / doubled[:, None])


def _doubled_areas(corners: Corners) -> tuple[np.ndarray, np.ndarray]:
    sides = corners[:, 1:] - corners[:, :1]
    left, right = sides[:, 0, 0] * sides[:, 1, 1], sides[:, 0, 1] * sides[:, 1, 0]
    return left - right, abs(left) + abs(right)
