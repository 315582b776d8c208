"""Time and memory against the dimension, the samples, the obstacles and the forecast."""

import functools
import itertools
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mintime_jax as mt

from .harness import Row, fresh, timed
from .models import coupled, discs, gates, rod


def brockett(states: int) -> mt.Problem:
    """The last state gathers the areas that successive pairs of the others sweep."""

    def dynamics(t: jax.Array, x: jax.Array, u: jax.Array) -> jax.Array:
        return jnp.append(u, u[:-1] @ x[1:-1] - u[1:] @ x[:-2])

    start = [0.4 * (-1) ** (i // 2) for i in range(states - 1)] + [0.2]
    box = mt.Box([-1] * states, [1] * states)
    return mt.Problem(
        dynamics, start, box, mt.Ball([0] * (states - 1), 1), mt.Ball([0] * states, 0.05)
    )


def run(states: int, options: dict[str, Any]) -> Row:
    solution = mt.solve(brockett(states), time_limit=75, **options)
    bounds = {
        "lower": solution.lower_bound,
        "upper": solution.upper_bound,
        "gap %": 100 * solution.gap,
    }
    return {"states": states, "options": ", ".join(f"{k}={v}" for k, v in options.items())} | bounds


def among_discs(count: int) -> Row:
    """Until the first path. A straight line would take 13.576."""
    problem, stating = timed(lambda: discs(count))
    records: list[mt.Record] = []
    solution = mt.solve(
        problem,
        time_limit=60,
        callback=records.append,
        should_stop=lambda: any(record.upper_bound < math.inf for record in records),
    )
    return {
        "discs": count,
        "upper": solution.upper_bound,
        "stating s": stating,
        "solve s": solution.seconds,
    }


def in_a_current(width: int, layers: int) -> Row:
    """A boat in a current that a random network gives."""
    rng, sizes = np.random.default_rng(0), [2, *[width] * layers, 2]
    *hidden, last = (rng.normal(size=(b, a)) / a**0.5 for a, b in itertools.pairwise(sizes))

    def dynamics(t: jax.Array, x: jax.Array, u: jax.Array) -> jax.Array:
        return u + 0.2 * last @ functools.reduce(
            lambda z, weights: jnp.tanh(weights @ z), hidden, x
        )

    sets = mt.Box([-9, -9], 9), mt.Ball([0, 0], 1), [3, 4]
    problem, stating = timed(lambda: mt.Problem(dynamics, [0, 0], *sets))
    solution = mt.solve(problem, gap=0.02)
    first = min((own.seconds for own in solution.history if own.upper_bound < np.inf), default=None)
    row = {"width": width, "layers": layers, "stating s": stating, "first s": first}
    is_proved = solution.trajectory is not None and solution.trajectory.is_proved
    return row | {"gap %": 100 * solution.gap, "is proved": is_proved, "solve s": solution.seconds}


def network_table() -> Iterator[Row]:
    for width, layers in itertools.product((32, 64, 256, 1024), (2, 3, 4)):
        yield fresh(in_a_current, width, layers)


def linear(kind: str, states: int) -> Row:
    problem, stating = timed(lambda: {"rod": rod, "full": coupled}[kind](states))
    solution = mt.solve(problem, gap=1e-3, time_limit=300)
    verified, verifying = timed(lambda: mt.verify(problem, solution))
    return {
        "model": kind,
        "states": states,
        "gap %": 100 * solution.gap,
        "stating s": stating,
        "solve s": solution.seconds,
        "verify s": verifying if verified.ok else None,
    }


def linear_table() -> Iterator[Row]:
    for kind in ("rod", "full"):
        for states in (10, 50, 125, 250, 500):
            yield fresh(linear, kind, states)


def forecast_table() -> Iterator[Row]:
    """One ocean crossing, with the same weather on two grids."""
    from . import forecasts, maps

    with tempfile.TemporaryDirectory() as folder:
        polar = forecasts.write_polar(Path(folder) / "cruiser.pol")
        for fineness in (1, 10):
            (data := forecasts.ocean(fineness)).to_netcdf(path := Path(folder) / "ocean.nc")
            row = fresh(maps.passage, str(path), str(polar), "42,-44", "44,-26", 0.02)
            yield {"values": sum(array.size for array in data.values())} | row


def through_gates(count: int, gap: float) -> Row:
    problem, stating = timed(lambda: gates(count))
    solution = mt.solve(problem, gap=gap, time_limit=60)
    first = next(record.seconds for record in solution.history if record.upper_bound < np.inf)
    bracket = {
        "lower": solution.lower_bound,
        "upper": solution.upper_bound,
        "gap %": 100 * solution.gap,
    }
    return {
        "gates": count,
        "asked %": 100 * gap,
        **bracket,
        "stating s": stating,
        "first s": first,
        "solve s": solution.seconds,
    }


def gate_table() -> Iterator[Row]:
    for count, gap in ((2, 0.02), (5, 0.05), (5, 0.02), (20, 0.05)):
        yield fresh(through_gates, count, gap)


def obstacle_table() -> Iterator[Row]:
    for count in (50, 500, 5000):
        yield fresh(among_discs, count)


def table() -> Iterator[Row]:
    for states in (3, 5, 7, 10):
        yield fresh(run, states, {"gap": 0.02})
    for options in ({"degree": 3}, {"degree": 3, "samples": 5_000_000}):
        yield fresh(run, 3, options)
