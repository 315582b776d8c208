"""Where the values of a GRIB message lie. Axes are made from the corners and the counts, since
the increments are rounded, and some servers write wrong ones."""

from typing import Any, NamedTuple, TypeVar

import eccodes
import numpy as np

from .projection import unprojected

Value = TypeVar("Value", int, float, str)

_ROUNDING = 1.1e-3  # degrees: GRIB 1 holds thousandths
_FLAT = ("lambert", "polar_stereographic", "mercator")
_WESTWARD, _NORTHWARD, _BY_COLUMNS, _TO_AND_FRO = 128, 64, 32, 16  # bits of the scanning mode
_ALONG_THE_GRID = 8  # the bit for vectors that are not given to the east and the north


class Layout(NamedTuple):
    shape: tuple[int, int]  # rows and columns
    scanning: int
    coordinates: dict[str, Any]
    attributes: dict[str, Any]
    warnings: tuple[str, ...] = ()

    def arranged(self, values: np.ndarray) -> np.ndarray:
        is_by_columns = self.scanning & _BY_COLUMNS
        runs = values.reshape(self.shape[::-1] if is_by_columns else self.shape)
        if self.scanning & _TO_AND_FRO:
            runs[1::2] = runs[1::2, ::-1]
        return runs.T if is_by_columns else runs


def key_of(handle: Any, key: str, default: Value) -> Value:
    try:
        value: Value = eccodes.codes_get(handle, key, type(default))
    except eccodes.CodesInternalError:
        return default
    is_missing = value in (eccodes.CODES_MISSING_LONG, eccodes.CODES_MISSING_DOUBLE)
    return default if is_missing else value


def layout_of(handle: Any) -> Layout:
    """A grid that cannot be used gets no coordinates, and is refused only if it is needed."""
    kind, scanning = key_of(handle, "gridType", ""), key_of(handle, "scanningMode", 0)
    shape = key_of(handle, "Nj", 0), key_of(handle, "Ni", 0)
    if min(shape) < 2 or kind not in ("regular_ll", "regular_gg", "rotated_ll", *_FLAT):
        return Layout((1, 1), 0, {}, {})
    warnings: list[str] = []
    try:
        x, y, projection = (_flat_axes if kind in _FLAT else _axes)(handle, shape, warnings)
        if projection is None:
            lines = {"longitude": ("x", x), "latitude": ("y", y)}
            return Layout(shape, scanning, lines, {}, tuple(warnings))
        east, north = unprojected(projection, x, y)
    except (ValueError, RuntimeError):  # of a projection that makes no sense
        return Layout((1, 1), 0, {}, {})
    coordinates = {"x": ("x", x), "longitude": (("y", "x"), east), "latitude": (("y", "x"), north)}
    is_turned = key_of(handle, "resolutionAndComponentFlags", 0) & _ALONG_THE_GRID
    attributes = {"GRIB_uvRelativeToGrid": int(bool(is_turned))}
    return Layout(shape, scanning, coordinates, attributes, tuple(warnings))


def _corners(handle: Any, axis: str) -> list[float]:
    return [key_of(handle, f"{axis}Of{end}GridPointInDegrees", np.nan) for end in ("First", "Last")]


def _axes(
    handle: Any, shape: tuple[int, int], warnings: list[str]
) -> tuple[np.ndarray, np.ndarray, Any]:
    kind, scanning = key_of(handle, "gridType", ""), key_of(handle, "scanningMode", 0)
    steps = [key_of(handle, f"{letter}DirectionIncrementInDegrees", np.nan) for letter in "ij"]
    (first, last), latitudes = _corners(handle, "longitude"), _corners(handle, "latitude")
    # Either way round joins the corners. The flag says which, unless the increment objects.
    sign = -1 if scanning & _WESTWARD else 1
    spans = [way * ((way * (last - first)) % 360 or 360) for way in (sign, -sign)]
    fits = [abs(abs(span) / (shape[1] - 1) - steps[0]) <= _ROUNDING for span in spans]
    east = np.linspace(first, first + spans[fits == [False, True]], shape[1])
    north = np.linspace(latitudes[0], latitudes[1], shape[0])
    signs = sign, 1 if scanning & _NORTHWARD else -1
    for name, line, step, way in zip(
        ("longitude", "latitude"), (east, north), steps, signs, strict=True
    ):
        if way * (line[1] - line[0]) < 0:
            warnings.append(f"its {name}s run against its scanning flag; the corners are trusted")
        if abs(abs(line[1] - line[0]) - step) > _ROUNDING:
            warnings.append(
                f"its header steps by {step:g} degrees of {name}, but its corners and counts by "
                f"{abs(line[1] - line[0]):.6g}; the corners are trusted"
            )
    if kind == "regular_gg":
        north = _gaussian(key_of(handle, "N", 0), north)
    return east, north, _rotated_pole(handle) if kind == "rotated_ll" else None


def _gaussian(half: int, even: np.ndarray) -> np.ndarray:
    every = np.array(list(eccodes.codes_get_gaussian_latitudes(half)))
    return every[abs(every - even[:, None]).argmin(axis=1)]


def _rotated_pole(handle: Any) -> dict[str, Any]:
    if key_of(handle, "angleOfRotationInDegrees", 0.0):
        raise ValueError("centres disagree on what this angle means")
    north, east = (
        key_of(handle, f"{axis}OfSouthernPoleInDegrees", np.nan)
        for axis in ("latitude", "longitude")
    )
    return {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": -north,
        "grid_north_pole_longitude": east - 180,
    }


def _flat_axes(
    handle: Any, shape: tuple[int, int], warnings: list[str]
) -> tuple[np.ndarray, np.ndarray, Any]:
    import pyproj

    projection, scanning = key_of(handle, "projString", ""), key_of(handle, "scanningMode", 0)
    first = _corners(handle, "longitude")[0], _corners(handle, "latitude")[0]
    if "=merc" in projection:  # its seam must not pass through the grid
        words = [word for word in projection.split() if not word.startswith("+lon_0")]
        projection = " ".join([*words, f"+lon_0={first[0]}"])
    x, y = pyproj.Proj(projection)(*first)
    across, up = (
        key_of(handle, f"D{one}InMetres", key_of(handle, f"D{other}InMetres", np.nan))
        for one, other in ("xi", "yj")
    )
    across *= -1 if scanning & _WESTWARD else 1
    up *= 1 if scanning & _NORTHWARD else -1
    return x + across * np.arange(shape[1]), y + up * np.arange(shape[0]), projection
