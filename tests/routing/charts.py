"""Small forecasts for the tests."""

import eccodes
import numpy as np

from benchmarks.forecasts import START, dataset

ENDS = "50.5,-4.8", "50.5,-4.2"


def is_island(north, east):
    return (abs(north - 50.52) < 0.1) & (abs(east + 4.5) < 0.06)


def channel(hours=range(0, 25, 3)):
    """A westerly that freshens, a weak current, and an island between `ENDS`."""
    return dataset(
        np.array(hours),
        np.linspace(50, 51, 21),
        np.linspace(-5, -4, 21),
        u10=lambda t, y, x: 5 + t / 8 + 2.5 * (y - 50),
        v10=lambda t, y, x: 1.25 * (x + 5),
        uo=lambda t, y, x: np.where(is_island(y, x), np.nan, 0.25),
        vo=lambda t, y, x: np.where(is_island(y, x), np.nan, -0.125),
    )


def write_grib(data, path):
    """From the north down, and with longitudes from 0 to 360, as forecasters send it."""
    codes = {"u10": (0, 2, 2), "v10": (0, 2, 3), "uo": (10, 1, 2), "vo": (10, 1, 3)}
    north, east = data.latitude.values, data.longitude.values % 360
    with path.open("wb") as stream:
        for name, code in codes.items():
            for time, values in zip(data.time.values, data[name].values, strict=True):
                message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
                keys = dict(
                    zip(("discipline", "parameterCategory", "parameterNumber"), code, strict=True)
                )
                if name.endswith("10"):
                    keys |= {"typeOfFirstFixedSurface": 103, "level": 10}
                keys |= {"dataDate": 20240501, "dataTime": 600, "Ni": len(east), "Nj": len(north)}
                keys |= {"forecastTime": int((time - START) / np.timedelta64(1, "h"))}
                for axis, letter, line in (
                    ("latitude", "j", north[::-1]),
                    ("longitude", "i", east),
                ):
                    keys[f"{axis}OfFirstGridPointInDegrees"] = float(line[0])
                    keys[f"{axis}OfLastGridPointInDegrees"] = float(line[-1])
                    keys[f"{letter}DirectionIncrementInDegrees"] = float(abs(line[1] - line[0]))
                keys |= {"bitsPerValue": 24, "bitmapPresent": 1, "missingValue": 9999}
                for key, value in keys.items():
                    eccodes.codes_set(message, key, value)
                eccodes.codes_set_values(message, np.nan_to_num(values[::-1], nan=9999).ravel())
                eccodes.codes_write(message, stream)
                eccodes.codes_release(message)
    return path
