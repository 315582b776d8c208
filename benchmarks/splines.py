"""Splines in the state: hard problems of few states, whole regions, and the growth of a round."""

import resource
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy import inf, pi

import mintime_jax as mt
from mintime_jax.certify.memory import Memory
from mintime_jax.certify.splines.proof import Scope, at_the_start
from mintime_jax.methods.splines import fit
from mintime_jax.methods.splines.axes import needed
from mintime_jax.methods.splines.rounds import Rounds, legs_along
from mintime_jax.model.build import build_model
from mintime_jax.paths.replay import replayed
from mintime_jax.runtime import devices
from mintime_jax.runtime.clock import Clock
from mintime_jax.runtime.kernel import Kernel, as_a_guest

from .harness import Row, fresh, timed

_PATHS = {"methods": ["collocation", "shooting"]}


def _car(start: Any, corners: Any, target: Any, **fields: Any) -> mt.Problem:
    def dynamics(t: jax.Array, x: jax.Array, u: jax.Array) -> Any:
        return [jnp.cos(x[2]), jnp.sin(x[2]), u[0]]

    states = mt.Box([*corners[0], -pi], [*corners[1], pi])
    return mt.Problem(dynamics, start, states, mt.Box(-1, 1), target, periodic=[2], **fields)


def slalom() -> mt.Problem:
    discs = [mt.Ball([2.5 + 2.5 * k, 0.8 * (-1) ** k], 1.3, axes=[0, 1]) for k in range(15)]
    return _car([0, 0, 0], [[-1, -2], [41, 2]], mt.Ball([40, 0], 0.2, axes=[0, 1]), obstacles=discs)


def mark_and_back() -> mt.Problem:
    return _car([0, 0, 0], [[-6, -6], [6, 6]], [0, 0, 0], via=[mt.Ball([3, 2], 0.2, axes=[0, 1])])


def tight_slalom() -> mt.Problem:
    """Five walls of three discs, each of half the car's turning radius."""
    places = [[2 + 1.7 * k, (-1) ** k * y] for k in range(5) for y in (-0.5, 0.45, 1.4)]
    discs, target = (
        [mt.Ball(own, 0.5, axes=[0, 1]) for own in places],
        mt.Ball([11, 0], 0.2, axes=[0, 1]),
    )
    return _car([0, 0, 0], [[-1, -1.8], [12, 1.8]], target, obstacles=discs)


def near_mark() -> mt.Problem:
    """The mark lies in the middle of the turning circle, and is passed at the first heading."""
    mark, home = mt.Box([-0.1, 0.9, -0.1], [0.1, 1.1, 0.1]), mt.Ball([0, 0], 0.1, axes=[0, 1])
    return _car([0, 0, 0], [[-5, -5], [5, 5]], home, via=[mark])


def acrobot() -> mt.Problem:
    """That of Sutton and Barto's book, with a torque of 10, to rest upright."""

    def dynamics(t: jax.Array, x: jax.Array, u: jax.Array) -> Any:
        (a, b, p, q), g = x, 9.8
        whole, shared = 3.5 + jnp.cos(b), 1.25 + jnp.cos(b) / 2
        outer = g / 2 * jnp.sin(a + b)
        inner = 1.5 * g * jnp.sin(a) + outer - q * (q / 2 + p) * jnp.sin(b)
        elbow = u[0] + shared / whole * inner - p * p / 2 * jnp.sin(b) - outer
        elbow /= 1.25 - shared**2 / whole
        return [p, q, -(shared * elbow + inner) / whole, elbow]

    top = np.array([1, 1, 4, 9]) * pi
    return mt.Problem(
        dynamics, [0] * 4, mt.Box(-top, top), mt.Box(-10, 10), [pi, 0, 0, 0], periodic=[0, 1]
    )


def spin() -> mt.Problem:
    """The saturation of a spin in blood, from OptimalControl.jl."""
    along, across = 1 / (2 * pi * 32.3 * np.array([1.35, 0.05]))

    def dynamics(t: jax.Array, x: jax.Array, u: jax.Array) -> Any:
        return [-across * x[0] - u[0] * x[1], along * (1 - x[1]) + u[0] * x[0]]

    return mt.Problem(dynamics, [0, 1], mt.Box([-inf, -inf], [0.1, inf]), mt.Box(-1, 1), [0, 0])


PROBLEMS = {
    own.__name__: own for own in (spin, slalom, tight_slalom, mark_and_back, near_mark, acrobot)
}


def problem_of(name: str) -> mt.Problem:
    return PROBLEMS[name]() if name in PROBLEMS else mt.problems.get(name)


def solved(name: str) -> Row:
    solution = mt.solve(problem := problem_of(name))
    verdict, seconds = timed(lambda: mt.verify(problem, solution))
    assert verdict.ok
    proof = type(solution._certificate).__name__.removesuffix("Certificate").lower()
    row = {"problem": name, "gap %": 100 * solution.gap, "proof": proof}
    return row | {"solve s": solution.seconds, "verify s": seconds}


def region_of(name: str) -> tuple[mt.Problem, mt.Box]:
    around = np.array([3, 2, pi])
    if name == "dubins, near its target":
        return _car([2, 0, 0], [[-6, -6], [6, 6]], [0, 0, 0]), mt.Box(-around, around)
    half = {"double-integrator": [1, 1], "pendulum": [pi, 1], "dubins": around}.get(
        name, [1, 1, 1, 1, 0.3]
    )
    return mt.problems.get(name), mt.Box(-np.array(half), half)


def region(name: str) -> Row:
    """At new starts. The best is a search's path, or the feedback's own if that is much faster."""
    problem, box = region_of(name)
    found = mt.solve_region(problem, box)
    corners = found.region.lower, found.region.upper
    starts = np.random.default_rng(1).uniform(*corners, (40, len(box.lower)))
    searched = np.array(
        [own.upper_bound for own in mt.solve_batch(problem, starts, time_limit=60, **_PATHS)]
    )
    arrivals = found.simulate(starts).arrival_times
    best = np.where(arrivals < 0.9 * searched, arrivals, searched)
    gaps, is_reached = 1 - found.lower_bound(starts) / best, best < inf
    policy = jax.jit(found.policy)
    calls = [timed(lambda x=x: policy(0.0, x).block_until_ready())[1] for x in starts]
    return {
        "region": name,
        "cells": " x ".join(str(axis.cells) for axis in found._layers[0].spline.axes),
        "solve s": found.seconds,
        "starts that can arrive": int(is_reached.sum()),
        "median gap %": 100 * float(np.median(gaps[is_reached])),
        "worst %": 100 * float(gaps[is_reached].max()),
        "arrive in 1.25 times the best %": 100 * np.mean((arrivals <= 1.25 * best)[is_reached]),
        "call ms": 1e3 * np.median(calls),
    }


def rounds(name: str, sizes: list[float]) -> Row:
    """Each of so many nominal seconds, on the knots that the last one suggests."""
    solution, steps = mt.solve(problem := problem_of(name), **_PATHS), []
    advanced = fit.advanced

    class Timed:
        def on(self, card: Any) -> "Timed":
            self.kernel = advanced.on(card)
            return self

        def on_device(self, program: Any, now: Any, *rest: Any, **static: Any) -> Any:
            after, seconds = timed(
                lambda: jax.block_until_ready(self.kernel.on_device(program, now, *rest, **static))
            )
            pieces, rows, functions = program.groups[0].entries.shape
            operations = static["band"].operations + 2 * pieces * rows * functions**2
            steps.append(
                (
                    seconds / max(int(after.steps - now.steps), 1),
                    operations,
                    int(after.steps),
                    static["band"].blocks,
                    len(static["cards"].members),
                )
            )
            return after

    fit.advanced, rows = Timed(), []
    with as_a_guest():
        model, best, gap = build_model(problem), solution.upper_bound, 1.0
        legs = legs_along(model, replayed(model, solution.trajectory), np.random.default_rng(0))
        own = Rounds(Memory(model), (*sorted(needed(model)),), Scope(best), legs, best)
        rate = _matrix_rate(devices.place_for(inf))
        for size in sizes:
            steps.clear()
            own, seconds = timed(
                lambda own=own, size=size, gap=gap: own.after(size, gap, 1e-3, Clock.endless())
            )
            gap = 1 - at_the_start(model, own.layers[0], best) / best
            step, operations, *_ = min(steps)
            cells = " x ".join(str(axis.cells) for axis in own.layers[0].spline.axes)
            rows.append(
                {
                    "problem": name,
                    "cells": cells,
                    "gap %": 100 * gap,
                    "round s": seconds,
                    "steps": steps[-1][2],
                }
            )
            rows[-1] |= {"blocks": steps[-1][3], "cards": steps[-1][4]} | {
                "step s": step,
                "of the matrix rate %": 100 * operations / step / rate,
                "GB": _peak(),
            }
    return {"rows": rows}


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _matrix_rate(card: Any) -> float:
    size, square = 8192 if card else 2048, Kernel(lambda a: a @ a, device=card)
    matrix = devices.sent(np.ones((size, size)), card)
    return (
        2
        * size**3
        / min(timed(lambda: square.on_device(matrix).block_until_ready())[1] for _ in range(4))
    )


def table() -> Iterator[Row]:
    return (fresh(solved, name) for name in ("pendulum", *PROBLEMS))


def region_table() -> Iterator[Row]:
    names = "double-integrator", "pendulum", "dubins", "dubins, near its target", "quadrotor"
    return (fresh(region, name) for name in names)


def growth_table() -> Iterator[Row]:
    for name, cores in ("pendulum", 1), ("dubins", 1), ("dubins", 2):
        for row in fresh(rounds, name, [0.6, 2, 7, 24], cores=cores)["rows"]:
            yield {"cores": cores} | row
