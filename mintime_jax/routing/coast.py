"""Land as a constraint. Each point of a mask stands for the cell that is nearest to it."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.ndimage
from jaxtyping import Bool

from ..limits import TABLE_VALUES
from ..model.table import Table

MARGIN = 0.04  # in half cells. It also closes the way between cells that touch at a corner.


@dataclasses.dataclass(frozen=True)
class Coast:
    level: Table  # about the distance inland, in half cells; routes keep it at most 0
    edges: tuple[np.ndarray, ...]  # of the cells, in longitude and in latitude
    is_land: Bool[np.ndarray, "east north"]


def coast_of(centres: Sequence[np.ndarray], is_land: Bool[np.ndarray, "east north"]) -> Coast:
    edges = [
        np.r_[1.5 * c[0] - c[1] / 2, c[1:] / 2 + c[:-1] / 2, 1.5 * c[-1] - c[-2] / 2]
        for c in centres
    ]
    while np.prod(2 * np.array(is_land.shape) + 1) > TABLE_VALUES:  # then land only grows
        for axis, line in enumerate(edges):
            firsts = np.arange(0, len(line) - 1, 2)
            is_land = np.logical_or.reduceat(is_land, firsts, axis)
            edges[axis] = np.r_[line[firsts], line[-1]]
    # The table has a point at the middle, on the sides and at the corners of every cell.
    is_ashore = np.zeros(2 * np.array(is_land.shape) + 1, bool)
    is_ashore[1::2, 1::2] = is_land
    is_ashore = scipy.ndimage.binary_dilation(is_ashore, np.ones((3, 3), bool))
    inland, offshore = map(scipy.ndimage.distance_transform_edt, (is_ashore, ~is_ashore))
    axes = [np.interp(np.arange(2 * len(e) - 1) / 2, np.arange(len(e)), e) for e in edges]
    level = MARGIN + np.where(is_ashore, inland - 1, -offshore)
    return Coast(Table(axes, level), tuple(edges), is_land)
