"""The planner: from starts near the solved one beside IPOPT, and in large batches."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import mintime_jax as mt

from .harness import Row, fresh, timed
from .known import BEST
from .same_program import by_ipopt

_SPREAD = 0.1  # of the path's extent


def _planner_and_starts(name: str, count: int) -> tuple[Any, float, float, np.ndarray]:
    solution = mt.solve(problem := mt.problems.get(name), methods=["collocation", "shooting"])
    planner, seconds = timed(solution.planner)
    assert solution.trajectory is not None
    xs = np.unwrap(solution.trajectory.xs, axis=0) if problem.periodic else solution.trajectory.xs
    offsets = _SPREAD * np.random.default_rng(0).uniform(-1, 1, (count, xs.shape[1]))
    starts = np.clip(
        xs[0] + offsets * np.ptp(xs, axis=0), problem.states.lower, problem.states.upper
    )
    return planner, seconds, solution.upper_bound, starts


def nearby(name: str) -> Row:
    planner, building, best, starts = _planner_and_starts(name, 60)
    first = planner()

    def timing(*arguments: Any, **options: Any) -> tuple[Any, float]:
        return timed(lambda: jax.block_until_ready(planner(*arguments, **options)))

    plans, seconds = zip(*map(timing, starts), strict=True)
    have_converged, theirs = np.transpose([*map(by_ipopt(planner), starts)])
    converged = np.array([plan.converged for plan in plans])
    x, t = np.asarray(first.xs[1]), float(first.ts[1])
    return {
        "problem": name,
        "building s": building,
        "above the path %": round(100 * (float(first.cost) / best - 1), 3),
        "IPOPT converges %": 100 * have_converged.mean(),
        "of those, ours %": 100 * converged[have_converged > 0].mean(),
        "a plan, ms": 1e3 * np.median(seconds),
        "IPOPT, ms": 1e3 * np.median(theirs),
        "a step later, ms": 1e3 * np.median([timing(x, time=t, warm=first)[1] for _ in range(9)]),
    }


def batch(name: str, count: int) -> Row:
    planner, _, _, starts = _planner_and_starts(name, count)
    planned = jax.jit(jax.vmap(planner)).lower(starts).compile()
    plans, seconds = timed(lambda: jax.block_until_ready(planned(starts)))
    return {"s": seconds * 1e4 / count, "converged %": 100 * float(plans.converged.mean())}


def table() -> Iterator[Row]:
    return (fresh(nearby, name) for name in BEST if name != "plate")
