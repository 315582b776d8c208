"""How much of a forecast a voyage needs. A rough route on a small part tells, or asks for more."""

import itertools

import numpy as np

from ..errors import InputError
from .boat import Boat
from .fields import Window
from .flows import MOST_VALUES
from .forecast import Forecast
from .isochrones import Graph
from .places import MILES_PER_DEGREE, Place, miles_between, show_time
from .sea import Sea

_DETOURS = 1.5 * 2.0 ** np.arange(12)  # the longest way that is tried, over the direct one
_SLOW = 0.4  # of the boat's top speed, to guess how long such a way takes
_ROOM = 1.4  # the hours that are kept, over those of the rough route
_LEAST_ROOM = 1.1  # over those of a route that is sailed step by step
_LONGER = 2.0  # times the hours: for how long it is sailed
_NARROWER = 12  # charts that are tried, before the weather is thinned
_NO_WORSE = 1.03  # the rough route on such a chart, over that on the wide one
_ROUGH = 72  # points each way


def needed_sea(
    forecast: Forecast,
    boat: Boat,
    ends: tuple[Place, ...],
    limits: Window,
    span: tuple[np.datetime64, np.datetime64 | None],
    hours: float | None,
    *,
    has_coast: bool,
) -> Sea:
    (departure, end), shores = span, ends if has_coast else None
    left = np.inf if end is None else float((end - departure).astype(float)) / 3600
    direct, most = max(_direct(ends), 0.01), min(hours or np.inf, left)

    def within(miles: float, hours: float) -> Sea:
        return forecast.sea(_within(ends, miles, limits), departure, hours, shores)

    def fits(miles: float, hours: float) -> bool:
        return forecast.size(_within(ends, miles, limits), departure, hours) <= MOST_VALUES

    for miles in direct * _DETOURS:
        trial = within(miles, min(hours or miles / _SLOW / boat.top_speed, left))
        if trial.inland(np.transpose(ends)).max() > 0:
            return trial  # to be refused
        rough = _ROOM * _rough(trial, boat, ends)
        is_whole = np.array_equal(trial.window, limits)
        if rough <= trial.hours or (is_whole and (trial.hours in (left, hours) or rough == np.inf)):
            break
        if trial.hours == left and rough < np.inf:  # a wider chart would hardly help
            break
    is_known = direct / boat.top_speed / 100 < rough < np.inf
    needed = min(hours or (rough if is_known else 8 * trial.hours), left)
    if is_known and needed < most:  # that route may have met weather that was not there yet
        longer = within(miles, min(_LONGER * needed, most))
        sailed = _sailed(longer, boat, ends)
        needed = min(max(needed, _LEAST_ROOM * sailed), most, _LONGER**2 * needed)
    fastest = boat.top_speed + np.hypot.reduce([0, *(abs(t.values).max() for t in trial.current)])
    if end is not None and fastest * left < direct:
        raise InputError(ended_early(end, left))
    # No route that is in time can leave this window. But a vast one would have to be thinned.
    if fits(widest := max(fastest * needed, miles), needed):
        return within(widest, needed)
    # Without the coast, the chart must stay the one that stored routes were proved on.
    if has_coast and not fits(miles, needed):
        for fewer in np.geomspace(miles, _DETOURS[0] * direct, _NARROWER):
            if fits(fewer, needed):
                narrow = within(fewer, needed)
                own = _ROOM * _rough(narrow, boat, ends)
                return narrow if own < _NO_WORSE * rough else within(miles, needed)
    return within(miles, needed)


def ended_early(end: np.datetime64, hours: float) -> str:
    return (
        f"The forecast ends at {show_time(end)}, {hours:.4g} hours after the departure, and before "
        "any route can arrive. Leave earlier, or give a longer forecast."
    )


def _direct(ends: tuple[Place, ...]) -> float:
    return sum(float(miles_between(*leg)) for leg in itertools.pairwise(ends))


def _rough(sea: Sea, boat: Boat, ends: tuple[Place, ...]) -> float:
    return sum(Graph(sea, boat, a, _ROUGH).shortest().at(b) for a, b in itertools.pairwise(ends))


def _sailed(sea: Sea, boat: Boat, ends: tuple[Place, ...]) -> float:
    hours = 0.0
    for first, last in itertools.pairwise(ends):
        if hours < sea.hours:
            graph = Graph(sea.later(hours), boat, first, _ROUGH)
            hours += graph.sailed(sea.hours - hours, last).at(last)
        else:
            return np.inf
    return hours


def _within(places: tuple[Place, ...], miles: float, limits: Window) -> Window:
    """A box round all that a way of this length can pass. Any one leg may have the whole detour."""
    legs = list(itertools.pairwise(places))
    others = [_direct(places) - _direct(leg) for leg in legs]
    boxes = np.array(
        [_around(leg, miles - taken, limits) for leg, taken in zip(legs, others, strict=True)]
    )
    return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])


def _around(ends: tuple[Place, Place], miles: float, limits: Window) -> Window:
    """A box round the places that a way of this length between the ends can pass."""
    middle, radius = np.mean(ends, axis=0), miles / MILES_PER_DEGREE
    north = np.clip(middle[1] + radius * np.linspace(-0.5, 0.5, 201), -90, 90)
    east = middle[0] + min(radius / max(np.cos(np.radians(north)).min(), 1e-3), 360) * np.linspace(
        -0.5, 0.5, 201
    )
    points = np.reshape(np.meshgrid(east, north), (2, -1))
    is_inside = sum(miles_between(points, end) for end in ends) <= miles
    points = np.hstack([points[:, is_inside], np.transpose(ends)])
    step = np.array([east[1] - east[0], radius / 200])
    return np.clip([points.min(axis=1) - 2 * step, points.max(axis=1) + 2 * step], *limits)
