"""The planner: beside IPOPT and a whole search, in large batches, and in a closed loop."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mintime_jax as mt
from mintime_jax.model.controls import control_set
from mintime_jax.model.parameters import takes
from mintime_jax.planner.legs import runge_kutta

from .harness import Row, fresh, timed
from .known import BEST
from .same_program import by_ipopt

_SPREAD = 0.1  # of the path's extent, and of each gain
_PATHS = {"methods": ["collocation", "shooting"], "time_limit": 20}
_SEARCHED = 10  # starts


def _with_gains(problem: mt.Problem) -> mt.Problem:
    """Its parameters multiply the controls."""

    def unmoved(function: Callable[..., Any]) -> Callable[..., Any]:
        if takes(function, 2):
            return lambda t, x, _: function(t, x)
        if takes(function, 1):
            return lambda x, _: function(x)
        return lambda t, x, u, _: function(t, x, u)

    functions = {name: getattr(problem, name) for name in ("constraint", "target")}
    return dataclasses.replace(
        problem,
        dynamics=lambda t, x, u, gains: problem.dynamics(t, x, gains * u),
        parameters=np.ones(control_set(problem.controls).size),
        **{name: unmoved(own) for name, own in functions.items() if callable(own)},
    )


def _solved_and_rows(name: str, count: int) -> tuple[mt.Solution, np.ndarray, np.ndarray]:
    solution = mt.solve(problem := _with_gains(mt.problems.get(name)), **_PATHS)
    assert solution.trajectory is not None
    xs = np.unwrap(solution.trajectory.xs, axis=0) if problem.periodic else solution.trajectory.xs
    rng, size = np.random.default_rng(0), xs.shape[1]
    offsets = _SPREAD * rng.uniform(-1, 1, (count, size + len(problem.parameters)))
    starts = xs[0] + offsets[:, :size] * np.ptp(xs, axis=0)
    return solution, starts.clip(problem.states.lower, problem.states.upper), 1 + offsets[:, size:]


def nearby(name: str) -> Row:
    solution, starts, gains = _solved_and_rows(name, 60)
    planner, building = timed(solution.planner)
    first = planner()

    def timing(*arguments: Any, **options: Any) -> tuple[Any, float]:
        return timed(lambda: jax.block_until_ready(planner(*arguments, **options)))

    plans, seconds = zip(*map(timing, starts, gains), strict=True)
    have_converged, theirs = np.transpose([*map(by_ipopt(planner), starts, gains)])
    converged = np.array([plan.converged for plan in plans])
    x, t = np.asarray(first.xs[1]), float(first.ts[1])
    later = np.median([timing(x, time=t, warm=first)[1] for _ in range(9)])

    def is_as_good(row: int) -> bool:
        problem = dataclasses.replace(solution.problem, start=starts[row], parameters=gains[row])
        best = mt.solve(problem, **_PATHS).upper_bound
        return bool(converged[row] and plans[row].cost < 1.005 * best)

    return {
        "problem": name,
        "building s": building,
        "IPOPT converges %": 100 * have_converged.mean(),
        "of those, ours %": 100 * converged[have_converged > 0].mean(),
        "as good as a solve": sum(map(is_as_good, np.flatnonzero(have_converged)[:_SEARCHED])),
        "a plan, ms": 1e3 * np.median(seconds),
        "IPOPT, ms": 1e3 * np.median(theirs),
        "a step later, ms": 1e3 * later,
    }


def batch(name: str, count: int, by_rival: int = 0) -> Row:
    """Over all devices, in seconds for 10,000 plans. IPOPT takes the first few too."""
    solution, *rows = _solved_and_rows(name, count)
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), (jax.sharding.AxisType.Auto,))
    by_rows = {"in_specs": jax.P("rows"), "out_specs": jax.P("rows")}
    planner = solution.planner()
    planned = jax.jit(jax.shard_map(jax.vmap(planner), mesh=mesh, **by_rows))
    compiled = planned.lower(*rows).compile()
    plans, seconds = timed(lambda: jax.block_until_ready(compiled(*rows)))
    row = {"s": seconds * 1e4 / count, "converged %": 100 * float(np.mean(plans.converged))}
    if by_rival:
        found = map(by_ipopt(planner), *(part[:by_rival] for part in rows))
        row["IPOPT s"] = 1e4 * np.mean([seconds for _, seconds in found])
    return row


def closed_loop(mass: float, count: int = 60, steps: int = 300, length: float = 0.01) -> Row:
    """It arrives once it is within 2% of the path's extent in all states at once."""
    problem = mt.problems.get("quadrotor")
    planner = mt.solve(problem, **_PATHS).planner()
    first = planner()
    unit = jnp.ptp(first.xs, axis=0).clip(1)

    def step(state: Any) -> Any:
        t, x, plan = state
        new = planner(x, time=t, warm=plan)
        plan = jax.tree.map(functools.partial(jnp.where, new.converged), new, plan)
        held = jnp.diff(jnp.clip(plan.ts, t, t + length))
        u = jnp.where(held.sum() > 0, held @ plan.us / held.sum(), plan.us[-1])
        x = runge_kutta(lambda t, x: problem.dynamics(t, x, u / jnp.array([mass, 1])), t, x, length)
        return t + length, x, plan

    def is_under_way(state: Any) -> jax.Array:
        return (state[0] < steps * length) & (abs((state[1] - first.xs[-1]) / unit).max() > 0.02)

    @jax.jit
    def time(start: jax.Array) -> jax.Array:
        return jax.lax.while_loop(is_under_way, step, (jnp.zeros(()), start, planner(start)))[0]

    rng = np.random.default_rng(0)
    places = np.sqrt(rng.uniform(size=count)) * np.exp(2j * np.pi * rng.uniform(size=count))
    times = np.array([time(np.r_[place.real, place.imag, 0, 0, 0]) for place in places])
    arrived = 100 * np.mean(times < steps * length)
    return {"mass": mass, "arrive %": arrived, "median time": float(np.median(times))}


def table() -> Iterator[Row]:
    return (fresh(nearby, name) for name in BEST if name != "plate")


def batch_table() -> Iterator[Row]:
    for count, cores in (1000, 1), (10_000, 1), (10_000, 2):
        devices = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(cores)}
        row = fresh(batch, "quadrotor", count, cores=cores, environment=devices)
        yield {"plans": count, "cores": cores} | row


def loop_table() -> Iterator[Row]:
    return (fresh(closed_loop, mass) for mass in (0.8, 1.0, 1.2))
