"""How a boat moves through the water, in knots to the east and to the north."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.inputs import scalar
from ..model.sets import Ball, Box
from ..model.table import Table
from .fields import read
from .polar_file import Curves, read_curves

_RAMP = 2.0  # degrees beyond a polar's last angle, over which its speed falls to zero


@dataclasses.dataclass(frozen=True)
class MotorBoat:
    top_speed: float
    needs_wind = False
    control_names = ("knots east", "knots north")

    @property
    def name(self) -> str:
        return f"{self.top_speed:g} knots"

    @property
    def controls(self) -> Ball:
        return Ball([0, 0], self.top_speed)

    def courses(self, count: int) -> np.ndarray:
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
        return self.top_speed * np.stack([np.cos(angles), np.sin(angles)])

    def velocity(self, xp: Any, wind: Sequence[Any], u: Any) -> list[Any]:
        return [u[0], u[1]]


@dataclasses.dataclass(frozen=True)
class Yacht:
    """It is steered by its true wind angle, which is positive with the wind to port."""

    name: str
    polar: Table  # by that angle and the wind's speed
    angles: tuple[float, float]  # the least and the greatest that the file gave
    winds: tuple[float, float]  # likewise
    needs_wind = True
    control_names = ("true wind angle",)
    controls = Box(-180, 180)

    @property
    def top_speed(self) -> float:
        return float(self.polar.values.max())

    def courses(self, count: int) -> np.ndarray:
        return np.linspace(-180, 180, count + 1)[None]

    def velocity(self, xp: Any, wind: Sequence[Any], u: Any) -> list[Any]:
        # Below the first wind speed the polar is proportional to it, so a calm needs no direction.
        strength = xp.sqrt(xp.maximum(wind[0] ** 2 + wind[1] ** 2, self.polar.axes[1][0] ** 2))
        ratio = read(xp, self.polar, u[0], xp.minimum(strength, self.polar.axes[1][-1])) / strength
        along, across = xp.cos(u[0] * (np.pi / 180)), xp.sin(u[0] * (np.pi / 180))
        east, north = wind[0] * along + wind[1] * across, wind[1] * along - wind[0] * across
        return [-ratio * east, -ratio * north]


Boat = MotorBoat | Yacht


def make_boat(polar: str | os.PathLike[str] | None, speed: Any) -> Boat:
    if (polar is None) == (speed is None):
        raise InputError("Give either a `polar`, for a yacht, or a `speed`, for a motor boat.")
    if polar is not None:
        return _yacht(Path(polar).stem, read_curves(polar))
    if not 0 < (knots := scalar("speed", speed)) < np.inf:
        raise InputError(f"speed={knots:g} is out of range. Give a positive number of knots.")
    return MotorBoat(knots)


def _yacht(name: str, curves: Curves) -> Yacht:
    winds = sorted(wind for wind in curves if wind > 0)
    given = [angle for wind in winds for angle in curves[wind]]
    knots = []
    for wind in winds:
        angles, speeds = np.transpose(sorted(curves[wind].items()))
        knots.append((np.r_[angles[0] - _RAMP, angles, angles[-1] + _RAMP], np.r_[0, speeds, 0]))
    half = np.unique(np.concatenate([[0, 180], *(pair[0] for pair in knots)]).clip(0, 180).round(9))
    angles = np.r_[-half[:0:-1], half]
    values = np.transpose([np.interp(abs(angles), *pair) for pair in knots])
    # One more column, the same as the last, lets a single wind speed make a table.
    polar = Table([angles, [*winds, 2 * winds[-1]]], np.c_[values, values[:, -1]])
    return Yacht(name, polar, (min(given), max(given)), (min(curves), winds[-1]))
