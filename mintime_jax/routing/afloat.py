"""Whether a voyage can begin and end where it is asked to, and the nearest water if not."""

import itertools

import numpy as np

from ..errors import InputError
from .coast import Coast, Source, shore_of
from .fields import Window
from .places import MILES_PER_DEGREE, Place, miles_between
from .sea import Sea

_CLEAR = 3.0  # half cells from the land, for a place that is suggested
_FAR_INLAND = 2.0  # miles
_POND = 0.05  # of the other end's water, in cells
_REASONS = {
    Source.COAST: ("is on land, or within a cell of the built-in coast", ", or give land='none'"),
    Source.LAND: ("is on land, as coarsely as the files know it", ", or give a finer land mask"),
    Source.NO_DATA: ("is where the forecast has no values", ""),
}


def names_of(count: int) -> list[str]:
    """Of so many places on a voyage."""
    return ["start", *(f"mark {k}" for k in range(1, count - 1)), "destination"]


def is_inland_voyage(ends: tuple[Place, ...], *, files_know_land: bool) -> bool:
    """Whether it is on water that the coast does not know: a small lake, or a made-up sea."""
    is_ashore, is_far = [], []
    for end in ends:
        half = _FAR_INLAND / MILES_PER_DEGREE / np.array([np.cos(np.radians(end.latitude)), 1])
        around: Window = np.array([end - half, end + half])
        coast = shore_of(around, (end, end))
        is_ashore.append(coast.level_at(np.array(end)) > 0)
        is_far.append(coast.is_land.all())
    return all(is_ashore) and (any if files_know_land else all)(is_far)


def check_afloat(sea: Sea, places: tuple[Place, ...]) -> None:
    for k, names in enumerate(itertools.pairwise(names_of(len(places)))):
        _check_leg(sea, places[k : k + 2], names)


def _check_leg(sea: Sea, ends: tuple[Place, ...], names: tuple[str, str]) -> None:
    for name, place, other in zip(names, ends, ends[::-1], strict=True):
        for coast in sea.coasts:
            if coast.level_at(np.array(place)) > 0:
                fault, remedy = _REASONS[coast.source]
                hint = _nearest_water(sea, coast, place, other)
                raise InputError(f"The {name} {place} {fault}. Move it out to sea{hint}{remedy}.")
    for coast in sea.coasts:
        waters = [coast.water_at(np.array(end)) for end in ends]
        if waters[0] == waters[1]:
            continue
        sizes = np.bincount(coast.waters.ravel())[waters]
        if sizes[k := int(sizes.argmin())] < _POND * sizes.max():
            raise InputError(
                f"Land parts the {names[0]} from the {names[1]}: the {names[k]} {ends[k]} is in a "
                "harbour or a lake whose way out is narrower than a cell. Move it out to sea"
                f"{_nearest_water(sea, coast, ends[k], ends[1 - k])}."
            )
        raise InputError(
            f"Land parts the {names[0]} from the {names[1]}, within the chart and as coarsely as "
            "it is known. Give a wider forecast, or a finer land mask."
        )


def _nearest_water(sea: Sea, coast: Coast, place: Place, other: Place) -> str:
    """In the water of the other end; or else in the largest."""
    sizes = np.bincount(coast.waters.ravel())
    water = int(coast.water_at(np.array(other)))
    if water == 0 or sizes[water] < _POND * sizes[1:].max():
        water = 1 + int(sizes[1:].argmax()) if len(sizes) > 1 else -1
    middles = [edges[1:] / 2 + edges[:-1] / 2 for edges in coast.edges]
    points = np.stack(np.meshgrid(*middles, indexing="ij"))[:, coast.waters == water].round(4)
    points = points[:, sea.inland(points) <= 0]
    if coast.source is Source.COAST:  # its cells are laid out anew for the new place
        points = points[:, coast.level_at(points) <= -_CLEAR + 0.5]
    if points.size == 0:
        return ""
    miles = miles_between(points, place)
    nearest = Place(*points[:, miles.argmin()])
    return f": the nearest water is at {nearest}, {miles.min():.1f} miles away"
