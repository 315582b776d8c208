"""Made-up forecasts and polars, in the shapes that real files have."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray

START = np.datetime64("2024-05-01T06:00", "ns")
ANGLES = [0, 30, 40, 52, 60, 75, 90, 110, 120, 135, 150, 180]
WINDS = [6, 8, 10, 12, 16, 20, 30]


def polar_rows() -> list[list[float]]:
    """A cruiser: its angle, and then its speed in each of `WINDS`."""
    shape = np.interp(ANGLES, [0, 30, 42, 60, 100, 150, 180], [0, 0.35, 0.75, 0.92, 1, 0.85, 0.68])
    speeds = np.outer(shape, 8.5 * np.tanh(np.array(WINDS) / 9.5)).round(2)
    return [[angle, *row] for angle, row in zip(ANGLES, speeds.tolist(), strict=True)]


def write_polar(path: Path) -> Path:
    rows = [["TWA\\TWS", *WINDS], *polar_rows()]
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    return path


def dataset(hours: Any, latitudes: Any, longitudes: Any, **fields: Any) -> xarray.Dataset:
    """Each field is a function of the hour, the latitude and the longitude, in metres a second."""
    grid = np.meshgrid(hours, latitudes, longitudes, indexing="ij")
    times = START + (3600 * np.asarray(hours)).astype("timedelta64[s]")
    axes = {"time": times, "latitude": latitudes, "longitude": longitudes}
    values = {name: field(*grid) + np.zeros(grid[0].shape) for name, field in fields.items()}
    return xarray.Dataset({k: (list(axes), v, {"units": "m s-1"}) for k, v in values.items()}, axes)


def ocean(fineness: float = 1.0) -> xarray.Dataset:
    """Ten days of lows that cross an ocean with an island. `fineness` multiplies its values."""
    step = 0.5 / fineness**0.5

    def wind(part: int) -> Any:
        def field(hour: Any, north: Any, east: Any) -> Any:
            total = [5.0, 0.5][part]
            for first, latitude in ((-42, 47), (-66, 44), (-90, 48)):
                x, y = (east - first - 0.22 * hour) * 0.72, north - latitude
                total = total + 4 * np.exp(-(x**2 + y**2) / 50) * [-y, x][part]
            return total

        return field

    def current(part: int) -> Any:
        def field(hour: Any, north: Any, east: Any) -> Any:
            stream = (
                np.exp(-((north - 41 - np.sin(east / 3)) ** 2))
                * [0.8, 0.3 * np.cos(east / 3)][part]
            )
            return np.where(np.hypot(0.72 * (east + 35), north - 43) < 1.2, np.nan, stream)

        return field

    axes = np.arange(0, 241, 6), np.arange(32, 54, step), np.arange(-52, -18, step)
    return dataset(*axes, u10=wind(0), v10=wind(1), uo=current(0), vo=current(1))


def skerries() -> xarray.Dataset:
    """A tide of up to four knots through many small islands, under a veering wind."""
    axes = np.arange(0, 37), np.arange(59, 60, 0.0125), np.arange(-3, -1, 0.025)
    rough = np.random.default_rng(1).normal(size=(3, 40, 1, 1, 1))

    def tide(part: int) -> Any:
        def field(hour: Any, north: Any, east: Any) -> Any:
            waves = 18 * rough[0] * north + 9 * rough[1] * east + 9 * rough[2]
            is_land = (np.sin(waves).sum(axis=0) > 4.2) & (abs(north - 59.5) < 0.3)
            stream = (1.4 + 0.6 * np.sin(5 * east + 7 * north)) * np.sin(hour / 1.98 + east + part)
            return np.where(is_land, np.nan, stream * [1, 0.4][part])

        return field

    wind = {"u10": lambda t, y, x: 7 * np.sin(t / 12), "v10": lambda t, y, x: -7 * np.cos(t / 12)}
    return dataset(*axes, uo=tide(0), vo=tide(1), **wind)
