"""The weather and the land of one voyage, as tables in hours, degrees and knots."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..model.table import Table
from .boat import Boat
from .coast import Coast
from .fields import Window, read
from .places import MILES_PER_DEGREE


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

    def later(self, hours: float) -> "Sea":
        """With its clock at 0 after so many hours."""

        def shifted(tables: tuple[Table, ...]) -> tuple[Table, ...]:
            return tuple(
                Table((own.axes[0] - hours, *own.axes[1:]), own.values)
                if hours and len(own.axes) > 2
                else own
                for own in tables
            )

        wind, current = shifted(self.wind), shifted(self.current)
        return dataclasses.replace(self, hours=self.hours - hours, wind=wind, current=current)

    def inland(self, x: Any) -> np.ndarray:
        levels = (coast.level_at(x) for coast in self.coasts)
        return functools.reduce(np.maximum, levels, np.full(np.shape(x[0]), -np.inf))
