"""hj_reachability: the coarsest grid that is accurate to 0.05%, and where six states stop fitting.

It is given every advantage: its fifth-order scheme (the lower orders need far finer grids),
float32, a grid cropped to the path, and the minimal time itself as the horizon, so that one solve
is enough. Its value at the start is then its error. It gives no bound, and no control.
"""

import math
import os
import statistics
from collections.abc import Iterator
from typing import Any

import hj_reachability as hj
import jax
import jax.numpy as jnp
import numpy as np

import mintime_jax as mt

from .harness import REPEATS, Row, by_median_ratio, fresh, timed
from .known import BEST
from .speed import commands
from .splines import region_of

LONGEST = 300  # seconds; no finer grid is tried after a run that took this long


class Affine(hj.ControlAndDisturbanceAffineDynamics):
    def __init__(self, drift: Any, gains: Any, controls: int) -> None:
        self.drift, self.gains = drift, gains
        none = hj.sets.Box(jnp.zeros(1), jnp.zeros(1))
        super().__init__("min", "max", hj.sets.Ball(jnp.zeros(controls), 1.0), none)

    def open_loop_dynamics(self, x: jax.Array, t: jax.Array) -> jax.Array:
        return self.drift(t, x)

    def control_jacobian(self, x: jax.Array, t: jax.Array) -> jax.Array:
        return self.gains(x)

    def disturbance_jacobian(self, x: jax.Array, t: jax.Array) -> jax.Array:
        return jnp.zeros((len(x), 1))


def _six_state_gains(x: jax.Array) -> jax.Array:
    q = [2 / (2 + x[3]), -x[0], -jnp.cos(x[0] * x[2]), jnp.exp(x[1]), x[0] * x[1] * x[5]]
    return jnp.vstack([jnp.eye(5), jnp.array(q)])


def _setup(name: str, points: int) -> tuple[Any, list[float], Any]:
    dynamics, start, lower, upper = {
        "zermelo": (
            Affine(
                lambda t, x: jnp.array([(1 + t) / 2 * jnp.sin(jnp.pi * x[1]), 0]),
                lambda x: jnp.eye(2),
                2,
            ),
            [0, -1],
            [-0.4, -1.1],
            [0.4, 0.1],
        ),
        "brockett3": (
            Affine(lambda t, x: 0 * x, lambda x: jnp.array([[1, 0], [0, 1], [x[1], -x[0]]]), 2),
            [-0.2, 0.4, 0.2],
            [-0.45, -0.2, -0.1],
            [0.3, 0.55, 0.3],
        ),
        "brockett6": (
            Affine(lambda t, x: 0 * x, _six_state_gains, 5),
            [0.5] * 6,
            [-0.2] * 6,
            [0.7] * 6,
        ),
    }[name]
    box = hj.sets.Box(jnp.array(lower), jnp.array(upper))
    return (
        dynamics,
        start,
        hj.Grid.from_lattice_parameters_and_boundary_conditions(box, (points,) * len(lower)),
    )


def _step(name: str, dynamics: Any, grid: Any) -> jax.Array:
    settings = hj.SolverSettings.with_accuracy(
        "very_high", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
    )
    target = jnp.linalg.norm(grid.states, axis=-1) - 0.05
    return hj.step(settings, dynamics, grid, BEST[name], target, 0.0, progress_bar=False)


def error(name: str, points: int) -> Row:
    dynamics, start, grid = _setup(name, points)
    value = float(grid.interpolate(_step(name, dynamics, grid), jnp.array(start)))
    return {"problem": name, "points per axis": points, "error %": 100 * abs(value) / BEST[name]}


def largest_six_state_grid() -> Row:
    """From XLA's own account of the memory that the compiled solve needs."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    dynamics, _, grid = _setup("brockett6", 9)
    usage = (
        jax.jit(lambda grid: _step("brockett6", dynamics, grid))
        .lower(grid)
        .compile()
        .memory_analysis()
    )
    assert usage is not None
    per_point = (
        usage.temp_size_in_bytes + usage.argument_size_in_bytes + usage.output_size_in_bytes
    ) / 9**6
    fitting = math.floor((memory / per_point) ** (1 / 6))
    return {
        "problem": "brockett6: the most that fits, extrapolated from 9",
        "points per axis": fitting,
    }


def _beside_ours(row: Row, turns: int) -> Row:
    """Take turns with our own cold command, to the same accuracy."""
    rows, with_feedback = [], []
    for turn in range(turns):
        theirs = fresh(error, row["problem"], row["points per axis"]) if turn else row
        ours, whole = (commands(1, row["problem"], f)[0] for f in ("--no-feedback", "--feedback"))
        ratio = ours["process s"] / theirs["process s"]
        rows.append(
            theirs | {"our gap %": ours["gap %"], "ours s": ours["process s"], "ratio": ratio}
        )
        with_feedback.append(whole["process s"] / theirs["process s"])
    typical = by_median_ratio(rows) if turns > 1 else rows[0]
    return typical | {"ratio with our feedback": statistics.median(with_feedback)}


def table() -> Iterator[Row]:
    for name in ("zermelo", "brockett3"):
        for points in (41, 61, 65, 67, 81, 101, 119, 121, 135, 201, 301, 451, 675):
            row = fresh(error, name, points)
            if row.get("error %", 0) <= 0.05 or row["process s"] > LONGEST:
                break
        yield _beside_ours(row, REPEATS if row["process s"] < 30 else 1)
    yield fresh(largest_six_state_grid)


def _map_by_grid(name: str, points: list[int], starts: np.ndarray, longest: float) -> np.ndarray:
    """When each start enters the backward reachable tube of each of several small balls."""
    problem, _ = region_of(name)
    rate, turning = problem.dynamics, np.isin(range(len(points)), problem.periodic)
    most = jnp.asarray(problem.controls.upper)

    def drift(t: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.asarray(rate(t, x, 0 * most))

    def gains(x: jax.Array) -> jax.Array:
        return (jnp.asarray(rate(0.0, x, most)) - drift(0.0, x))[:, None]

    box = hj.sets.Box(jnp.asarray(problem.states.lower), jnp.asarray(problem.states.upper))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        box, points, periodic_dims=problem.periodic
    )
    offsets = grid.states - np.asarray(getattr(problem.target, "lower", problem.target))
    offsets = jnp.where(turning, (offsets + np.pi) % (2 * np.pi) - np.pi, offsets)
    target, radii = jnp.linalg.norm(offsets, axis=-1), max(grid.spacings) * np.arange(1, 4, 0.5)
    settings = hj.SolverSettings.with_accuracy(
        "very_high", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
    )
    times = np.linspace(0, longest, 129)
    values = hj.solve(settings, Affine(drift, gains, 1), grid, -times, target, progress_bar=False)
    levels = np.array(
        jax.vmap(lambda own: jax.vmap(grid.interpolate, (None, 0))(own, starts))(values)
    )
    nearest = np.minimum.accumulate(levels).T
    return np.array([np.interp(-radii, -own, times, right=np.inf) for own in nearest]).T


def maps(name: str, points: list[int]) -> Row:
    """Against the best paths of a search, or of the region's feedback if those are much faster."""
    problem, box = region_of(name)
    found = mt.solve_region(problem, box, time_limit=30)
    starts = np.random.default_rng(1).uniform(
        found.region.lower, found.region.upper, (32, len(points))
    )
    solutions = mt.solve_batch(problem, starts, methods=["collocation", "shooting"], time_limit=50)
    searched = np.array([own.upper_bound for own in solutions])
    starts, searched = starts[searched < np.inf], searched[searched < np.inf]
    arrivals = found.simulate(starts).arrival_times
    best = np.where(arrivals < 0.9 * searched, arrivals, searched)
    maps, seconds = timed(lambda: _map_by_grid(name, points, starts, 1.2 * best.max()))
    theirs = maps[np.median(abs(maps / best - 1), axis=1).argmin()]
    row: Row = {"region": name, "its points": " x ".join(map(str, points))}
    for whose, times, own in (
        ("its", theirs, seconds),
        ("our", np.array(found.lower_bound(starts)), found.seconds),
    ):
        row[f"{whose} s"], row[f"{whose} median error %"] = (
            own,
            100 * np.median(abs(times / best - 1)),
        )
        row[f"{whose} share above %"] = 100 * np.mean(times > searched)
    return row


def map_table() -> Iterator[Row]:
    grids = {"double-integrator": [301, 301], "pendulum": [201, 201], "dubins": [81, 49, 52]}
    return (fresh(maps, *both) for both in grids.items())
