"""The entry point: a voyage through a forecast, as a `Problem`."""

import contextlib
import dataclasses
import datetime
import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError
from ..limits import VIA, require_at_most
from ..model.inputs import scalar
from ..model.problem import Problem
from ..model.sets import Box, assign
from ..result.solution import Solution
from ..runtime.kernel import library
from . import export
from .afloat import check_afloat, is_inland_voyage, names_of
from .boat import Boat, Yacht, make_boat
from .extent import needed_sea
from .forecast import Forecast
from .log import Log, log_of
from .places import Place, read_place, read_time, show_time
from .sea import Sea
from .variables import open_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

File = str | os.PathLike[str]
_FURTHEST = 88.0  # degrees of latitude; at a pole, longitude has no rate
_INLAND = (
    "warning: both ends lie inland, so the built-in coast is left out, as for a small lake; "
    "land='coast' insists on it"
)


class _Setting(NamedTuple):
    sea: Sea
    boat: Boat
    departure: np.datetime64
    end: np.datetime64 | None  # of the forecast
    notes: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Voyage(Problem):
    """A `Problem` in hours, on the states longitude and latitude in degrees. `route` makes it.

    Add to it with `dataclasses.replace`, as in `replace(voyage, obstacles=[...])`.
    """

    _setting: _Setting = dataclasses.field(kw_only=True)

    def __init__(self, *arguments: Any, _setting: _Setting, **options: Any) -> None:
        super().__init__(*arguments, **options)
        assign(self, _setting=_setting)

    @property
    def departure(self) -> datetime.datetime:
        """In UTC."""
        return datetime.datetime.fromisoformat(show_time(self._setting.departure))

    @property
    def notes(self) -> tuple[str, ...]:
        """What was read from the files, and warnings, a line each."""
        return self._setting.notes

    def to_gpx(self, solution: Solution, path: File) -> None:
        """Write the solution's route for a chart plotter."""
        export.write_gpx(self._log(solution), path)

    def to_csv(self, solution: Solution, path: File) -> None:
        """Write its waypoints, each with its time and the leg that follows."""
        export.write_csv(self._log(solution), path)

    def plot(self, solution: Solution) -> "Figure":
        """A chart with the land, the wind or the current, the route and isochrones."""
        log = None if solution.trajectory is None else self._log(solution)
        return library("mintime_jax.routing.chart").draw(self, *self._setting[:2], solution, log)

    def _log(self, solution: Solution) -> Log:
        """The last is kept, as it takes a simulation, and several exports usually follow."""
        path, log = vars(self).get("_last_log", (None, None))
        if path is None or path is not getattr(solution, "trajectory", None):
            setting = self._setting
            log = log_of(self, solution, setting.sea, setting.boat, setting.departure)
            assign(self, _last_log=(solution.trajectory, log))
        return log


def route(
    weather: File | Sequence[File],
    start: Any,
    destination: Any,
    *,
    polar: File | None = None,
    speed: float | None = None,
    depart: Any = None,
    land: File | None = None,
    hours: float | None = None,
    via: Iterable[Any] | None = None,
) -> Voyage:
    """The fastest way from `start` to `destination` through a forecast, as a problem to `solve`.

    Args:
        weather: NetCDF or GRIB files with the wind at 10 m, the currents, or both.
        start: A pair `(latitude, longitude)`, or text like `"54 48.0N, 13 07.2E"`.
        destination: Likewise.
        polar: The file of a yacht's polar.
        speed: Or else a motor boat's speed through the water, in knots.
        depart: A `datetime` or ISO text; without a zone it is UTC. By default now, if the
            forecast covers now, and otherwise its start.
        land: `"coast"` is the built-in coast, together with what the files say, and is the default.
            `"none"` leaves it out. A NetCDF or GRIB file with a land mask replaces both.
        hours: How long the voyage may take. By default, a rough route tells.
        via: Marks to pass in this order, each given like `start`.

    Raises:
        InputError: If a file or an argument cannot be used, or the `route` extra is missing.
    """
    marks = [via] if isinstance(via, str) else [] if via is None else list(via)
    if marks and np.isscalar(marks[0]) and not isinstance(marks[0], str):  # one pair of numbers
        marks = [marks]
    require_at_most("Marks", len(marks), VIA, "Route the course in parts.")
    names = names_of(len(marks) + 2)
    places = list(map(read_place, names, [start, *marks, destination]))
    first = places[0]
    boat = make_boat(polar, speed)
    paths = [weather] if isinstance(weather, str | os.PathLike) else list(weather)
    if hours is not None and not 0 < (hours := scalar("hours", hours)) < np.inf:
        raise InputError(f"hours={hours:g} is out of range. Give a positive number, or none.")
    with contextlib.ExitStack() as stack:
        masks = None if land in (None, "coast", "none") else open_files([land], stack)
        forecast = Forecast(open_files(paths, stack), masks, boat, first)
        limits = np.clip(forecast.window, [-np.inf, -_FURTHEST], [np.inf, _FURTHEST])
        ends: tuple[Place, ...] = (_on_chart(names[0], first, first, limits),)
        for name, place in zip(names[1:], places[1:], strict=True):
            ends += (_on_chart(name, place, ends[-1] if ends[1:] else first, limits),)
        departure, end = _departure(depart, forecast)
        is_inland = land is None and is_inland_voyage(ends, files_know_land=forecast.knows_land)
        has_coast = land in (None, "coast") and not is_inland
        sea = needed_sea(forecast, boat, ends, limits, (departure, end), hours, has_coast=has_coast)
    check_afloat(sea, ends)
    notes = (*sea.notes, *[_INLAND] * is_inland, *_polar_notes(boat, sea), _extent_note(sea))

    def dynamics(t: jax.Array, x: jax.Array, u: jax.Array) -> list[jax.Array]:
        return sea.rates(jnp, boat, t, x, u)

    def ashore(t: jax.Array, x: jax.Array) -> list[jax.Array]:
        return [coast.level(x[0], x[1]) for coast in sea.coasts]

    return Voyage(
        dynamics,
        ends[0],
        Box(*sea.window),
        boat.controls,
        ends[-1],
        via=ends[1:-1],
        horizon=sea.hours,
        constraint=ashore if sea.coasts else None,
        state_names=["longitude", "latitude"],
        control_names=boat.control_names,
        _setting=_Setting(sea, boat, departure, end, notes),
    )


def _on_chart(name: str, place: Place, start: Place, limits: np.ndarray) -> Place:
    """Its longitude moved by whole turns onto the chart, and as near the last place as it goes."""
    for east in sorted(place.longitude + 360 * np.arange(-1, 2), key=lambda e: abs(e - start[0])):
        moved = np.array([east, place.latitude])
        if np.all(abs(np.clip(moved, *limits) - moved) < 1e-5):
            return Place(*np.clip(moved, *limits).round(9).tolist())
    raise InputError(
        f"The {name} {place} is off the chart: the files cover {Place(*limits[0])} to "
        f"{Place(*limits[1])}. The latitude comes first."
    )


def _departure(given: Any, forecast: Forecast) -> tuple[np.datetime64, np.datetime64 | None]:
    """And the end of the forecast, if it has one."""
    now = read_time("now", datetime.datetime.now(datetime.UTC))
    departure = now if given is None else read_time("depart", given)
    if (span := forecast.span()) is None:
        stamps = [time for field in forecast.fields for time in field.times]
        return stamps[0] if stamps and given is None else departure, None
    if span[0] <= departure < span[1]:
        return departure, span[1]
    if given is None:
        return span
    raise InputError(
        f"The departure at {show_time(departure)} is outside the forecast, which runs from "
        f"{show_time(span[0])} to {show_time(span[1])}."
    )


def _polar_notes(boat: Boat, sea: Sea) -> list[str]:
    if not isinstance(boat, Yacht):
        return []
    (least, most), (lightest, strongest) = boat.angles, boat.winds
    notes = [
        f"polar: {least:g} to {most:g} degrees, in {lightest:g} to {strongest:g} knots of wind, "
        f"with speeds up to {boat.top_speed:.3g} knots"
    ]
    if least > 0 or most < 180:
        notes[0] += "; no other angle is sailed"
    times, *places = list(np.meshgrid(*[np.zeros(1), *sea.wind[0].axes][-3:]))
    winds = np.hypot(*sea.flow(np, sea.wind, times, places))
    if winds.max() > strongest:
        notes.append(
            f"warning: the wind reaches {winds.max():.1f} knots; beyond the polar's {strongest:g}, "
            "the boat keeps the speeds that it has there"
        )
    if winds.min() < lightest:
        notes.append(
            f"warning: the wind falls to {winds.min():.1f} knots; below the polar's {lightest:g}, "
            "the boat slows in proportion"
        )
    return notes


def _extent_note(sea: Sea) -> str:
    corners = " to ".join(str(Place(*corner)) for corner in sea.window)
    return f"chart: {corners}, for {sea.hours:.4g} hours"
