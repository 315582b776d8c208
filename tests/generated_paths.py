"""Seeded problems that are built round a known path, from the terms that tempt a checker.

The path need not be the fastest. Whatever stands in for the problem must hold it all the same.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy import inf, pi
from scipy.integrate import solve_ivp

import mintime_jax as mt

# Of two values. None grows faster than they do, so no path escapes.
TERMS = [
    lambda xp, a, b: a + 0.5 * b,
    lambda xp, a, b: b + xp.sqrt(1 + a * a),
    lambda xp, a, b: b - 0.25 * xp.sqrt(a * a + 1e-12),
    lambda xp, a, b: xp.sqrt(2.0) * b + 1 / xp.sqrt(2 + a * a),
    lambda xp, a, b: a / (1.5 + b * b),
    lambda xp, a, b: xp.cos(a) * b,
    lambda xp, a, b: xp.sin(a / 2) * xp.cos(a / 2) + b,
    lambda xp, a, b: xp.tanh(a) - b,
    lambda xp, a, b: xp.maximum(a, b),
    lambda xp, a, b: 0.5 * abs(a) - b,
]
# Of an angle that is at least 0, and one more value.
WAVES = [
    lambda xp, angle, b: xp.cos(angle) + b,
    lambda xp, angle, b: xp.sin(2 * angle) * b,
    lambda xp, angle, b: xp.cos(abs(angle) + 0.3),
    lambda xp, angle, b: xp.sin(xp.maximum(angle, -1.0) - 0.4) + 0.3 * b,
]


class Known(NamedTuple):
    problem: mt.Problem
    ts: np.ndarray
    us: np.ndarray


def generate(seed):
    """Its horizon is above the path's time."""
    rng = np.random.default_rng(seed)
    size, has_angle, time = rng.integers(2, 4), rng.random() < 0.5, rng.uniform(0.5, 3)
    picks, turning = rng.integers(0, 99, (size, 3)), rng.choice([0, 0, 3, -3])
    reverses_at = time * (rng.uniform(0.5, 1.1) if rng.random() < 0.3 else inf)
    backward = rng.choice([1, 30])

    def rates(xp, t, x, u):
        values = [*(x[i] for i in range(int(has_angle), size)), u[0], u[1]]
        found = []
        for i, (kind, a, b) in enumerate(picks):
            a, b = values[a % len(values)], values[b % len(values)]
            if has_angle and i == 0:
                found.append(turning + u[0])  # one way, or both
            elif has_angle and i == 1:
                found.append(WAVES[kind % len(WAVES)](xp, x[0], b))
            else:
                found.append(TERMS[kind % len(TERMS)](xp, a, b) + 0.5 * u[i % 2])
        if reverses_at < inf:
            found[-1] = xp.where(t < reverses_at, found[-1], -backward)
        return found

    def wrapped(x):
        return np.r_[x[0] % (2 * pi) if has_angle else x[0], x[1:]]

    ts = np.r_[0, np.sort(rng.uniform(0, time, 2)), time]
    us, xs = rng.uniform(-2, 2, (3, 2)).clip(-1, 1), [start := rng.uniform(0, 1, size)]
    for begin, end, u in zip(ts, ts[1:], us, strict=False):
        run = solve_ivp(
            lambda t, x, u=u: rates(np, t, wrapped(x), u),
            (begin, end),
            xs[-1],
            rtol=1e-9,
            atol=1e-9,
        )
        xs += list(run.y.T[1:])
    room = rng.choice([1, 10, inf], size)
    lower, upper = np.min(xs, axis=0) - room, np.max(xs, axis=0) + room
    if has_angle:
        lower[0], upper[0] = 0, 2 * pi
    widths = np.r_[rng.choice([0.01, 0.3, inf], size - 1), 0.01]
    problem = mt.Problem(
        lambda t, x, u: rates(jnp, t, x, u),
        start,
        mt.Box(lower, upper),
        mt.Box([-1, -1], 1),
        mt.Box(wrapped(xs[-1]) - widths, wrapped(xs[-1]) + widths),
        periodic=[0] * has_angle,
        horizon=time * rng.uniform(1.01, 1.3),
    )
    return Known(problem, ts, us)
