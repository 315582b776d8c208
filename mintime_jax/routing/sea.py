"""The weather and the land of one voyage, as tables in hours, degrees and knots."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.ndimage

from ..errors import InputError
from ..model.table import Table
from . import variables
from .boat import Boat
from .coast import Coast, coast_of
from .fields import Field, Window, read
from .places import MILES_PER_DEGREE, later, show_time
from .variables import CURRENT, LAND, SEA, WIND, Variable, knots_per_unit

MOST_VALUES = 400_000  # in a table of weather; the proof keeps about 500 bytes for each
_FASTEST = 250.0  # knots; more is a fill value that the file does not declare
_DIGITS = 5  # of a knot. Rounding makes the same weather in other units the same problem.


@dataclasses.dataclass(frozen=True)
class Sea:
    window: Window
    hours: float
    wind: tuple[Table, ...]  # to the east and to the north; or none
    current: tuple[Table, ...]
    coasts: tuple[Coast, ...]
    notes: tuple[str, ...]

    def flow(self, xp: Any, tables: Sequence[Table], t: Any, x: Any) -> list[Any]:
        return [read(xp, table, *(t, x[0], x[1])[-len(table.axes) :]) for table in tables]

    def rates(self, xp: Any, boat: Boat, t: Any, x: Any, u: Any) -> list[Any]:
        """In degrees an hour, on a sphere."""
        wind = self.flow(xp, self.wind if boat.needs_wind else (), t, x)
        east, north = boat.velocity(xp, wind, u)
        if drift := self.flow(xp, self.current, t, x):
            east, north = east + drift[0], north + drift[1]
        return [east / (MILES_PER_DEGREE * xp.cos(x[1] * (np.pi / 180))), north / MILES_PER_DEGREE]

    def inland(self, x: Any) -> np.ndarray:
        levels = (read(np, coast.level, *x) for coast in self.coasts)
        return functools.reduce(np.maximum, levels, np.full(np.shape(x[0]), -np.inf))


class Forecast:
    """What the files offer a boat. Nothing is read before `sea` is called."""

    def __init__(
        self,
        weather: Sequence[Variable],
        masks: Sequence[Variable] | None,
        boat: Boat,
        centre: float,
    ) -> None:
        def pair(quantities: Sequence[variables.Quantity], is_needed: bool) -> list[Field]:
            if not (is_needed or any(variables.find(q, weather) for q in quantities)):
                return []
            return [Field(variables.require(q, weather), centre) for q in quantities]

        self.wind = pair(WIND, True) if boat.needs_wind else []
        has_wind = all(variables.find(quantity, weather) for quantity in WIND)
        self.current = pair(CURRENT, not has_wind)
        self.wind = self.wind or ([] if self.current else pair(WIND, True))
        self.is_sailed, self.mask, self.marks_sea = boat.needs_wind, None, False
        if masks is not None or not self.current:
            land, sea = (variables.find(kind, masks or weather) for kind in (LAND, SEA))
            if masks is not None and not sea:
                land = variables.require(LAND, masks)
            if land or sea:
                self.mask, self.marks_sea = Field((land or sea)[:1], centre), not land
        self.fields = [*self.wind, *self.current]
        windows = np.array([field.window for field in (*self.fields, self.mask) if field])
        self.window = np.stack([windows[:, 0].max(axis=0), windows[:, 1].min(axis=0)])
        if np.any(self.window[0] >= self.window[1]):
            raise InputError("The files have no region in common. Check that they belong together.")

    def span(self) -> tuple[np.datetime64, np.datetime64] | None:
        """The times that all of it covers; `None` if nothing changes."""
        spans = [field.times[[0, -1]] for field in self.fields if not field.is_steady]
        if not spans:
            return None
        first, last = max(span[0] for span in spans), min(span[1] for span in spans)
        if first >= last:
            raise InputError(
                f"The files have no time in common: one ends at {show_time(last)}, and another "
                f"begins at {show_time(first)}."
            )
        return first, last

    def size(self, window: Window, departure: np.datetime64, hours: float) -> int:
        return max(_size(field, window, departure, hours, 1) for field in self.fields)

    def sea(self, window: Window, departure: np.datetime64, hours: float) -> Sea:
        notes: list[str] = []
        wind, calms = _tables("wind", self.wind, window, departure, hours, notes)
        current, shores = _tables("current", self.current, window, departure, hours, notes)
        if not self.current:
            notes.append("current: the files have none")
        if self.mask is not None:
            lines = self.mask.lines(window)
            values = self.mask.frame(next(iter(self.mask.frames)), lines)
            half = 50 if self.mask.variable.array.attrs.get("units") == "%" else 0.5
            is_sea = values >= half if self.marks_sea else values < half
            shores = [coast_of([line.points for line in lines], ~is_sea)] * (not is_sea.all())
            notes.append(f"land: {self.mask.variable}")
        elif self.current:
            notes.append(
                f"land: where the currents are missing{', which is nowhere' * (not shores)}"
            )
        else:
            notes.append("warning: land is not known, so the route may cross it; give a land mask")
        if calms and self.is_sailed:
            notes.append("warning: the wind is missing in places, and the route keeps out of them")
            shores = shores + calms
        return Sea(window, hours, wind, current, tuple(shores), tuple(notes))


def _size(field: Field, window: Window, departure: np.datetime64, hours: float, stride: int) -> int:
    east, north = field.lines(window, stride)
    return (
        len(field.moments(departure, later(departure, hours)))
        * len(east.points)
        * len(north.points)
    )


def _tables(
    what: str,
    fields: Sequence[Field],
    window: Window,
    departure: np.datetime64,
    hours: float,
    notes: list[str],
) -> tuple[tuple[Table, ...], list[Coast]]:
    """A table for each field, and the places where one of them is ever missing."""
    tables, coasts, stride = [], {}, 1
    while (
        any(_size(f, window, departure, hours, stride) > MOST_VALUES for f in fields)
        and stride < 999
    ):
        stride += 1
    for field in fields:
        whole, thinned = field.lines(window), field.lines(window, stride)
        kept = np.ix_(
            *(np.searchsorted(a.points, b.points) for a, b in zip(whole, thinned, strict=True))
        )
        is_missing = np.zeros([len(line.points) for line in whole], bool)
        frames, moments = [], field.moments(departure, later(departure, hours + 1e-3))
        for moment in moments:
            values = field.frame(moment, whole) * knots_per_unit(field.frames[moment])
            is_given = abs(values) < _FASTEST
            if not is_given.any():
                when = "" if moment is None else f" at {show_time(moment)}"
                raise InputError(f"{field.variable} has no values in this region{when}.")
            is_missing = is_missing | ~is_given
            frames.append(_filled(values, is_given, by_zero=what == "current")[kept].round(_DIGITS))
        axes = [line.points for line in thinned]
        if field.is_steady:
            tables.append(Table(axes, frames[0]))
        else:
            tables.append(
                Table(
                    [(np.array(moments) - departure).astype(float) / 3600, *axes], np.array(frames)
                )
            )
        if np.any(is_missing):
            centres = [line.points for line in whole]
            coasts[b"".join(a.tobytes() for a in (*centres, is_missing))] = centres, is_missing
    if fields:
        notes.append(f"{what}: {fields[0].variable}, and {fields[1].variable}")
    if any(field.is_steady for field in fields):
        notes.append(f"warning: the {what} is given for one time only, and is taken to stay so")
    if stride > 1:
        notes.append(
            f"warning: the {what} has too many points, so one in {stride} is used each way"
        )
    return tuple(tables), [coast_of(*pair) for pair in coasts.values()]


def _filled(values: np.ndarray, is_given: np.ndarray, *, by_zero: bool) -> np.ndarray:
    """Water comes to rest at the shore, but wind does not."""
    if by_zero or is_given.all():
        return np.where(is_given, values, 0)
    return values[tuple(scipy.ndimage.distance_transform_edt(~is_given, return_indices=True)[1])]
