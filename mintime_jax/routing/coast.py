"""Land as a constraint, made from cells."""

import dataclasses
import enum
import functools
from collections.abc import Sequence

import numpy as np
import scipy.ndimage
from jaxtyping import Bool, Int

from ..limits import TABLE_VALUES
from ..model.table import Table
from . import shoreline
from .fields import Window, read
from .places import Place

MARGIN = 0.04  # in half cells. It also closes the way between cells that touch at a corner.


class Source(enum.Enum):
    COAST = "land"
    LAND = "land in the files"
    NO_DATA = "no forecast"


@dataclasses.dataclass(frozen=True)
class Coast:
    level: Table  # about the distance inland, in half cells; routes keep it at most 0
    edges: tuple[np.ndarray, ...]  # of the cells, in longitude and in latitude
    is_land: Bool[np.ndarray, "east north"]
    source: Source

    def level_at(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(read(np, self.level, *x))

    @functools.cached_property
    def waters(self) -> Int[np.ndarray, "east north"]:
        """A number for each connected water, and 0 on land."""
        return np.asarray(scipy.ndimage.label(~self.is_land)[0])

    def cell_at(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(np.searchsorted(e[1:-1], at) for e, at in zip(self.edges, x, strict=True))

    def water_at(self, x: np.ndarray) -> np.ndarray:
        return self.waters[self.cell_at(x)]


def shore_of(window: Window, ends: tuple[Place, ...]) -> Coast:
    """The built-in coast."""
    edges = shoreline.edges_for(window, ends)
    return _of_cells(list(edges), shoreline.land_on(edges), Source.COAST)


def coast_of(
    centres: Sequence[np.ndarray], is_land: Bool[np.ndarray, "east north"], source: Source
) -> Coast:
    """Each point of the mask stands for the cell that is nearest to it."""
    edges = [
        np.r_[1.5 * c[0] - c[1] / 2, c[1:] / 2 + c[:-1] / 2, 1.5 * c[-1] - c[-2] / 2]
        for c in centres
    ]
    return _of_cells(edges, is_land, source)


def _of_cells(edges: list[np.ndarray], is_land: np.ndarray, source: Source) -> Coast:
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
    return Coast(Table(axes, level), tuple(edges), is_land, source)
