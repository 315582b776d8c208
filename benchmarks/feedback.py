"""How often the feedback arrives from perturbed starts, on a plant that differs from its model."""

import timeit
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import mintime_jax as mt

from .harness import Row, fresh, timed

GAINS = {"weak %": 0.95, "exact %": 1.0, "strong %": 1.05}
STARTS = 60
PATIENCE = 1.5  # times the path's time


def shares(problem: mt.Problem, solution: mt.Solution) -> Row:
    """A run counts if it arrives in time and breaks no constraint."""
    duration = PATIENCE * solution.trajectory.ts[-1]

    def share(gain: float) -> float:
        def plant(t: jax.Array, x: jax.Array, u: jax.Array) -> jax.Array:
            return problem.dynamics(t, x, gain * u)

        return solution.simulate(nearby=STARTS, dynamics=plant, duration=duration).share

    return {column: round(100 * share(gain)) for column, gain in GAINS.items()}


def call_seconds(solution: mt.Solution) -> float:
    policy, start = jax.jit(solution.policy), jnp.asarray(solution.trajectory.xs[0])
    policy(0.0, start)
    return float(
        np.median(
            timeit.repeat(lambda: policy(0.0, start).block_until_ready(), number=1, repeat=200)
        )
    )


def perturbed(name: str) -> Row:
    problem = mt.problems.get(name)
    solution = mt.solve(problem, gap=0.02, time_limit=60)
    time, seconds = timed(lambda: solution.feedback_time)
    return shares(problem, solution) | {
        "later %": round(100 * (time / solution.upper_bound - 1), 2),
        "building s": seconds,
        "call ms": 1e3 * call_seconds(solution),
    }


def table() -> Iterator[Row]:
    for name in mt.problems.names():
        row = fresh(perturbed, name)
        yield {"problem": name} | {key: row[key] for key in row if key != "process s"}
