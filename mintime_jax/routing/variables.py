"""Finding the wind, the currents and the land among the variables of NetCDF and GRIB files."""

import contextlib
import importlib
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .projection import located

INSTALL = "pip install 'mintime-jax[route]'"
_KNOTS = {"m": 3600 / 1852, "cm": 36 / 1852, "mm": 3.6 / 1852}  # in one of these per second
_UPWARD = re.compile(
    r"height|altitude|^alt|^z$|^lev|depth|isobaric|pressure|plev|sigma|hybrid", re.I
)


class Quantity(NamedTuple):
    """Each pattern matches whole names in lower case, and earlier ones are preferred."""

    label: str
    names: tuple[str, ...]
    standard_names: str
    long_names: str
    example: str


def _wind(letter: str, axis: str, way: str, word: str) -> Quantity:
    near = rf"{letter}_?10_?m?(etres?)?|10{letter}|{letter}as|{letter}grd_?10m\w*"
    near += rf"|(wind_?{letter}|({letter}|{axis}|{way})_?wi?nd)_?10_?m?"
    usual = rf"{letter}-component_of_wind_height_above_ground|{letter}_?wi?nd|wi?nd_?{letter}"
    usual += (
        rf"|({way}|{axis}|{word})_wind|{letter}grd(_?(surface|sfc))?|air_{letter}|{letter}_?air"
    )
    long_names = (
        rf"(10 met(re|er) )?{letter}[ -](wind component|component of wind)( @ specified height.*)?"
    )
    long_names += rf"|({way}|{word}) wind( speed| component)?( at 10 ?m)?"
    return Quantity(
        f"{way} wind", (near, usual), rf"({way}|{axis})_wind", long_names, f"{letter}10"
    )


def _current(letter: str, axis: str, way: str) -> Quantity:
    usual = rf"{letter}os?|water_{letter}|{letter}_?curr?(ent)?|curr?(ent)?_?{letter}|{letter}oe"
    names = rf"{letter}total", rf"{usual}|{letter}on|oc{letter}|{letter}ogrd\w*|ss{letter}"
    standard = rf"(surface_)?(geostrophic_)?(({way}|{axis})_sea_water|sea_water_{axis})_velocity"
    long_names = rf"{letter}.component.of.current.*|{way} (surface )?(sea water velocity|current)"
    return Quantity(f"{way} current", names, standard, long_names, f"{letter}o")


WIND = _wind("u", "x", "eastward", "zonal"), _wind("v", "y", "northward", "meridional")
CURRENT = _current("u", "x", "eastward"), _current("v", "y", "northward")
# A wind's direction is where it comes from, and a current's where it goes.
WIND_BY_BEARING = (
    Quantity(
        "wind speed", ("(si|ws|wind_?speed)_?10_?m?", "wi?nd_?sp(ee)?d|wspd"), "wind_speed", "", ""
    ),
    Quantity(
        "wind direction",
        ("(wdir|wind_?direction)_?10_?m?", "wi?nd_?dir(ection)?|wdir"),
        "wind_(from|to)_direction",
        "",
        "",
    ),
)
CURRENT_BY_BEARING = (
    Quantity("current speed", (), "sea_water_speed", "", ""),
    Quantity(
        "current direction",
        (),
        "sea_water_velocity_to_direction|direction_of_sea_water_velocity",
        "",
        "",
    ),
)
LAND = Quantity(
    "land mask",
    (r"lsm|(is_?)?land(_?mask)?|land_sea_mask|land_surface",),
    r"land_(binary_mask|area_fraction)",
    r"land.sea mask",
    "land",
)
SEA = Quantity("sea mask", (r"(is_?)?(sea|water|ocean)(_?mask)?",), r"sea_binary_mask", "", "sea")


class Variable(NamedTuple):
    file: str
    array: Any  # an xarray.DataArray, not yet read, at the surface
    level: str = ""
    through: Callable[[np.ndarray], np.ndarray] | None = None  # applied before any interpolation

    def __str__(self) -> str:
        return f"{self.array.name}{self.level} in {Path(self.file).name}"

    def values(self, runs: Mapping[Any, slice]) -> np.ndarray:
        """With its dimensions in the order of `runs`."""
        try:
            values = np.asarray(self.array.isel(runs).transpose(*runs), float)
        except Exception as error:  # each reader has exceptions of its own
            raise InputError(f"{self} cannot be read ({error}). Fetch it again.") from None
        return values if self.through is None else self.through(values)


def open_files(
    paths: Sequence[str | os.PathLike[str]], stack: contextlib.ExitStack
) -> list[Variable]:
    """Every variable of these files. They stay open as long as `stack` does."""
    found = []
    for path in paths:
        file = Path(path).expanduser()
        if not file.is_file():
            raise InputError(f"{path} does not exist, or is not a file. Check the path.")
        found += [Variable(str(path), array) for array in _arrays(file, stack)]
    return found


def require_package(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except (ImportError, RuntimeError) as error:
        raise InputError(f"Routing needs more packages ({error}). Run: {INSTALL}") from None


def _arrays(file: Path, stack: contextlib.ExitStack) -> list[Any]:
    with file.open("rb") as stream:
        head = stream.read(4096)
    is_netcdf = head.startswith((b"CDF", b"\x89HDF"))
    if not (is_netcdf or b"GRIB" in head):
        packed = " Unpack it first." if head.startswith((b"BZh", b"\x1f\x8b", b"PK")) else ""
        raise InputError(f"{file} is neither NetCDF nor GRIB.{packed}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the readers' own future, and of unrelated variables
        xarray, _ = require_package("xarray"), require_package("pyproj")
        reader = require_package("netCDF4" if is_netcdf else "mintime_jax.routing.grib")
        try:
            if not is_netcdf:
                return list(reader.arrays_of(file))
            stack.callback((dataset := _netcdf(xarray, file)).close)
        except Exception as error:  # each reader has exceptions of its own
            raise InputError(f"{file} is truncated or damaged ({error}). Fetch it again.") from None
        return list(located(dataset).data_vars.values())


def _netcdf(xarray: Any, file: Path) -> Any:
    """A time whose units cannot be read stays a number, so that only its own fields are refused."""
    raw = xarray.open_dataset(file, engine="netcdf4", cache=False, decode_times=False)
    coder, is_time = xarray.coders.CFDatetimeCoder(), dict.fromkeys(raw.variables, True)
    for name, variable in raw.variables.items():
        try:
            coder.decode(variable, name)
        except ValueError:
            is_time[name] = False
    raw.close()
    return xarray.open_dataset(file, engine="netcdf4", cache=False, decode_times=is_time)


def find(quantity: Quantity, variables: Sequence[Variable]) -> list[Variable]:
    """Those that are equally good for it, as the files of successive hours are."""
    ranked = []
    for variable in variables:
        name, attributes = str(variable.array.name).lower(), variable.array.attrs
        texts = [attributes.get(key, "") for key in ("standard_name", "long_name")]
        tests = [(pattern, name) for pattern in quantity.names] + list(
            zip(quantity[2:4], texts, strict=True)
        )
        matches = [
            bool(text and re.fullmatch(pattern, str(text).lower())) for pattern, text in tests
        ]
        if (
            any(matches)
            and (level := _at_surface(variable, quantity, matches[0] and bool(quantity.names)))
            is not None
        ):
            ranked.append(((matches.index(True), name), level))
    best = min((rank[0] for rank, _ in ranked), default=None)
    return [variable for rank, variable in ranked if rank[0] == best]


def _at_surface(variable: Variable, quantity: Quantity, is_named: bool) -> Variable | None:
    """Wind at 10 m, and anything else as near the surface as it comes. `None` for other wind."""
    array, is_wind = variable.array, quantity in (*WIND, *WIND_BY_BEARING)
    upward = [
        coordinate
        for name, coordinate in array.coords.items()
        if coordinate.ndim <= 1
        and (_UPWARD.search(str(name)) or "positive" in coordinate.attrs)
        and coordinate.dtype.kind in "iuf"
    ]
    for coordinate in (coordinate for coordinate in upward if coordinate.ndim):
        units, heights = str(coordinate.attrs.get("units", "m")).lower(), coordinate.values
        best = int(abs(heights - 10 * is_wind).argmin())
        if is_wind and not (
            re.fullmatch("m|met(er|re)s?", units) and abs(heights[best] - 10) < 0.5
        ):
            return None
        level = f" at {abs(heights[best]):.3g} {units}"
        return Variable(variable.file, array.isel({coordinate.dims[0]: best}), level)
    # A scalar height belongs to every variable of its file, so it only counts if the name is mute.
    if is_wind and not is_named:
        words = f"{array.name} {array.attrs.get('long_name', '')}"
        heights = [float(h) for h in re.findall(r"\d+", words)] or [float(c) for c in upward]
        if heights and 10 not in heights:
            return None
    return variable


def require(quantity: Quantity, variables: Sequence[Variable]) -> list[Variable]:
    if found := find(quantity, variables):
        return found
    names = sorted({str(variable.array.name) for variable in variables})
    raise InputError(
        f"There is no {quantity.label}{' at 10 m' * (quantity in WIND)} among the variables "
        f"{', '.join(names[:40])}. Add a file that has it; or name it {quantity.example}, or give "
        "it its CF standard_name."
    )


def knots_per_unit(variable: Variable) -> float:
    units = str(variable.array.attrs.get("units", ""))
    plain = re.sub(r"[\s.*^_]", "", units.lower()).replace("per", "/")
    for word, short in (("met(er|re)s?", "m"), ("centi", "c"), ("milli", "m"), ("kilo", "k")):
        plain = re.sub(word, short, plain)
    plain = re.sub("h(ou)?rs?", "h", re.sub("sec(ond)?s?", "s", plain))
    plain = re.sub("([sh])-1$", r"/\1", plain)
    known = {f"{length}/s": factor for length, factor in _KNOTS.items()}
    known |= dict.fromkeys(["knot", "knots", "kt", "kts", "kn"], 1.0)
    known |= {"km/h": 1 / 1.852, "kph": 1 / 1.852, "mph": 1.609344 / 1.852}
    if plain not in known:
        raise InputError(
            f"The unit of {variable} is {repr(units) if units else 'not given'}, which is "
            "ambiguous. Set its `units` attribute to m s-1, cm s-1, km h-1 or knots."
        )
    return np.float64(known[plain])
