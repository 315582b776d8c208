"""Problems on maps: walls, a mask, many discs, and a yacht in a tide among islands."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import mintime_jax as mt
from tests import hard_cases

from . import forecasts
from .harness import Row, fresh, timed
from .models import discs

GAPS = {"slalom": 1e-3, "land_mask": 0.01, "200 discs": 0.02}


def _measured(problem: mt.Problem, gap: float, time_limit: float) -> Row:
    solution = mt.solve(problem, gap=gap, time_limit=time_limit)
    verified, seconds = timed(lambda: mt.verify(problem, solution))
    return {
        "asked %": 100 * gap,
        "gap %": 100 * solution.gap,
        "lower": solution.lower_bound,
        "upper": solution.upper_bound,
        "solve s": solution.seconds,
        "verify s": seconds if verified.ok else None,
    }


def on_a_map(name: str) -> Row:
    problem = discs(200) if name == "200 discs" else getattr(hard_cases, name)().problem
    return _measured(problem, GAPS[name], 60)


def passage(weather: str, polar: str, start: str, destination: str, gap: float) -> Row:
    voyage, seconds = timed(lambda: mt.route(weather, start, destination, polar=polar, land="none"))
    return _measured(voyage, gap, 240) | {"reading s": seconds}


def table() -> Iterator[Row]:
    for name in GAPS:
        yield {"problem": name} | fresh(on_a_map, name)
    with tempfile.TemporaryDirectory() as folder:
        forecasts.skerries().to_netcdf(path := Path(folder) / "skerries.nc")
        files = str(path), str(forecasts.write_polar(Path(folder) / "cruiser.pol"))
        yield {"problem": "skerries"} | fresh(passage, *files, "59.12,-2.2", "59.88,-1.9", 0.05)
