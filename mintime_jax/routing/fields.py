"""One quantity on its own grid of times, longitudes and latitudes, read only where it is needed."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..expression.grid import interpolate
from ..model.table import Table
from .variables import Variable

Window = Float[np.ndarray, "2 2"]  # its south-west corner and its north-east one, longitude first

_AXES = {
    "longitude": (r"lon(gitude)?s?(_?\d+)?|nav_lon", r"degrees?_?e(ast)?"),
    "latitude": (r"lat(itude)?s?(_?\d+)?|nav_lat", r"degrees?_?n(orth)?"),
}
_DIGITS = 6  # GRIB holds a millionth of a degree


class Line(NamedTuple):
    """An ascending axis, and where each of its points is in the file."""

    dimension: str
    points: np.ndarray
    places: np.ndarray

    def covering(self, ends: np.ndarray, stride: int = 1) -> "Line":
        kept = _covering(self.points, ends[0], ends[1], stride)
        return Line(self.dimension, self.points[kept], self.places[kept])


class Field:
    """Longitudes are moved by whole turns to lie around `centre`."""

    def __init__(self, variables: Sequence[Variable], centre: float) -> None:
        self.variable = variables[0]
        self.east, self.north = _longitudes(self.variable, centre), _line(self.variable, "latitude")
        self.frames: dict[Any, Variable] = {}  # by time; of two forecasts, the later file's wins
        for variable in variables:
            lines = _longitudes(variable, centre), _line(variable, "latitude")
            pairs = zip(lines, (self.east, self.north), strict=True)
            if not all(np.array_equal(a[k], b[k]) for a, b in pairs for k in range(3)):
                raise InputError(
                    f"{self.variable} and {variable} are the same quantity on different grids. "
                    "Leave one of the files out."
                )
            frames = _frames(variable, (self.east.dimension, self.north.dimension))
            is_rival = (
                variable.array.name != self.variable.array.name and frames.keys() & self.frames
            )
            self.frames |= {} if is_rival else frames
        self.times = np.array(sorted(self.frames.keys() - {None}), "datetime64[s]")

    @property
    def is_steady(self) -> bool:
        return len(self.times) < 2

    @property
    def window(self) -> Window:
        return np.transpose([line.points[[0, -1]] for line in (self.east, self.north)])

    def lines(self, window: Window, stride: int = 1) -> tuple[Line, Line]:
        return self.east.covering(window[:, 0], stride), self.north.covering(window[:, 1], stride)

    def moments(self, first: np.datetime64, last: np.datetime64) -> list[Any]:
        if self.is_steady:
            return list(self.frames)[:1]
        return list(self.times[_covering(self.times, first, last, 1)])

    def frame(self, moment: Any, lines: tuple[Line, Line]) -> Float[np.ndarray, "east north"]:
        """Slices of the file are far faster to read than lists of its points."""
        variable, (east, north) = self.frames[moment], lines
        rows = slice(north.places.min(), north.places.max() + 1)
        seams = np.flatnonzero(abs(np.diff(east.places)) > len(np.unique(self.east.places)) / 2) + 1
        parts = []
        for places in np.split(east.places, seams):
            columns = slice(places.min(), places.max() + 1)
            block = variable.array.isel({east.dimension: columns, north.dimension: rows})
            try:
                values = np.asarray(block.transpose(east.dimension, north.dimension), float)
            except Exception as error:  # each reader has exceptions of its own
                raise InputError(f"{variable} cannot be read ({error}). Fetch it again.") from None
            parts.append(values[np.ix_(places - columns.start, north.places - rows.start)])
        return np.concatenate(parts)


def read(xp: Any, table: Table, *point: Any) -> Any:
    """A table's value, in JAX or in NumPy."""
    return interpolate(np, table.axes, table.values, point) if xp is np else table(*point)


def _covering(points: np.ndarray, low: Any, high: Any, stride: int) -> np.ndarray:
    first = np.clip(np.searchsorted(points, low, "right") - 1, 0, len(points) - 2)
    last = np.clip(np.searchsorted(points, high), first + 1, len(points) - 1)
    return np.r_[np.arange(first, last, stride), last]


def _line(variable: Variable, axis: str) -> Line:
    names, units = _AXES[axis]
    for name, coordinate in variable.array.coords.items():
        is_named = re.fullmatch(names, str(name).lower())
        is_standard = coordinate.attrs.get("standard_name") == axis
        if (
            is_named
            or is_standard
            or re.fullmatch(units, str(coordinate.attrs.get("units")).lower())
        ):
            points = np.round(np.asarray(coordinate.values, float), _DIGITS)
            distinct, places = np.unique(points, return_index=True)
            if coordinate.ndim == 1 and len(distinct) == len(points) > 1:
                return Line(str(coordinate.dims[0]), distinct, places)
    raise InputError(
        f"{variable} has no axis of {axis}s. Its grid must be regular in longitude and latitude; "
        "regrid a projected, rotated or reduced one first, as with `cdo remapbil`."
    )


def _longitudes(variable: Variable, centre: float) -> Line:
    """The widest gap on the circle is where the grid ends. A grid without one goes on round."""
    line = _line(variable, "longitude")
    points, firsts = np.unique(np.round(line.points % 360, _DIGITS) % 360, return_index=True)
    gaps = np.diff(np.r_[points, points[0] + 360])
    order = np.roll(np.arange(len(points)), -1 - gaps.argmax())
    points, places = np.unwrap(points[order], period=360), line.places[firsts[order]]
    points += 360 * np.round((centre - (points[0] + points[-1]) / 2) / 360)
    if len(points) > 3 and gaps.max() < 1.5 * np.median(gaps):
        points, places = np.r_[points - 360, points, points + 360], np.tile(places, 3)
    return Line(line.dimension, np.round(points, _DIGITS), places)


def _frames(variable: Variable, plane: tuple[str, str]) -> dict[Any, Variable]:
    """A map for each time at which it is valid; the key is `None` if no time is given."""
    array = variable.array
    dates = {str(k): c for k, c in array.coords.items() if c.dtype.kind == "M"}
    steps = [c for c in array.coords.values() if c.dtype.kind == "m"]
    others = [name for name in array.dims if name not in plane]
    valid = dates.get("valid_time")
    if valid is None and dates:
        ranks = {k: (-c.ndim, "ref" in k, k != "time") for k, c in dates.items()}
        valid = dates[min(ranks, key=ranks.__getitem__)]
        valid = next((valid + step for step in steps if set(step.dims) - set(valid.dims)), valid)
    timed = () if valid is None else valid.dims
    for name in (name for name in others if name not in timed and array.sizes[name] > 1):
        raise InputError(
            f"{variable} has an axis {name!r} that is not a height, a depth or a time in the "
            "standard calendar. Choose one of its entries; or give a time its `units`, like "
            "'hours since 2024-01-01'."
        )
    array = array.isel({name: 0 for name in others if name not in timed})
    if valid is None:
        return {None: variable._replace(array=array)}
    times = (valid.values + np.timedelta64(500, "ms")).astype("datetime64[s]")
    return {
        time: variable._replace(array=array.isel(dict(zip(timed, index, strict=True))))
        for index, time in np.ndenumerate(times)
        if not np.isnat(time)
    }
