"""The longest stretch between two looks at the clock, on the largest inputs that are accepted."""

import itertools
import threading
import time
from collections.abc import Callable, Iterator
from unittest import mock

import jax.numpy as jnp
import numpy as np

import mintime_jax as mt
from mintime_jax import limits
from mintime_jax.runtime import deadline
from mintime_jax.runtime.clock import Clock

from .harness import Row, fresh, timed
from .models import coupled, discs, gates

_LIMIT = 10.0


def _chain() -> mt.Problem:
    size = limits.STATES
    sets = mt.Box([-9] * size, 9), mt.Box([-1] * limits.CONTROLS, 1), np.ones(size)
    return mt.Problem(lambda t, x, u: u + jnp.sin(jnp.roll(x, 1)) / 4, np.zeros(size), *sets)


def _table() -> mt.Problem:
    axis = np.linspace(-1, 9, int(limits.TABLE_VALUES**0.5))
    speed = mt.Table([axis, axis], 1 + np.outer(np.sin(axis), np.cos(3 * axis)) / 2)
    sets = mt.Box([-1, -1], 9), mt.Ball([0, 0], 1), [8, 7]
    return mt.Problem(lambda t, x, u: u * speed(x[0], x[1]), [0, 0], *sets)


def _long_formula() -> mt.Problem:
    """Near the limit of the walk."""
    waves = np.random.default_rng(0).normal(size=(2, 10_000))
    sets = mt.Box([-9, -9], 9), mt.Box(-1, 1), [1, 0]
    return mt.Problem(
        lambda t, x, u: [x[1], u[0] + jnp.sin(waves[0] * x[0] + waves[1]).mean()], [0, 0], *sets
    )


LARGEST: dict[str, Callable[[], mt.Problem]] = {
    "500 linear states": lambda: coupled(limits.LINEAR_STATES),
    "100 nonlinear states and controls": _chain,
    "33 phases": lambda: gates(limits.VIA + 1),
    "100,000 obstacles": lambda: discs(limits.OBSTACLES),
    "a table of a million values": _table,
    "a formula of 40,000 operations": _long_formula,
}


def stretches(name: str) -> Row:
    problem, stating = timed(LARGEST[name])
    looks, real = [time.monotonic()], time.monotonic

    def now() -> float:
        if threading.current_thread() is threading.main_thread():
            looks.append(real())
        return real()

    expired = Clock.expired
    with (
        mock.patch.object(deadline, "time", mock.Mock(wraps=time, monotonic=now)),
        mock.patch.object(Clock, "expired", lambda own: now() and expired(own)),
    ):
        solution = mt.solve(problem, time_limit=_LIMIT)
    longest = max(b - a for a, b in itertools.pairwise([*looks, real()]))
    return {"input": name, "stating s": stating, "longest s": longest, "solve s": solution.seconds}


def table() -> Iterator[Row]:
    return (fresh(stretches, name, seconds=200) for name in LARGEST)
