"""The control experiment: a path that is off by ten tolerances is refused, and a true one proved.

Each kind makes a problem that one known path solves, and can move a limit so that this path is
`off` the limit, as a share of its extent. Units, origins and boxes are random.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from generated_problems import Plain, disguised
from numpy import inf, pi

import mintime_jax as mt
from mintime_jax.certify.path.proof import THOROUGH, proved
from mintime_jax.certify.path.replay import replay
from mintime_jax.certify.path.tolerance import LIMIT, POINT
from mintime_jax.model.build import build_model
from mintime_jax.runtime.clock import Clock

pytestmark = pytest.mark.usefixtures("float64")

END = [1, -inf], [inf, inf]


def hump(t, x, u):
    """Under u = 1 it is `(t, 4 t (1 - t))`, with an extent of 1 in both states."""
    return [u[0], 4 - 8 * x[0]]


def thin_obstacle(rng, off):
    half = 10 ** rng.uniform(-9, -4)
    wall = [0.5 - half, 1 - off * LIMIT], [0.5 + half, inf]
    return Plain(hump, [0, 0], END, 1, walls=(wall,))


def thin_constraint(rng, off):
    half, height = 10 ** rng.uniform(-9, -4), 10 ** rng.uniform(-9, 9)

    def wall(t, x):
        return height * jnp.minimum(1 - ((x[0] - 0.5) / half) ** 8, x[1] - 1 + off * LIMIT)

    return Plain(hump, [0, 0], END, 1, constraint=wall)


def fast_forcing(rng, off):
    """One crest of many touches a bridge. The extent of the swell is 2."""
    rate = rng.uniform(200, 2000)
    crest = (2 * rng.integers(5, 25) + 0.5) * pi / rate
    bridge = [crest - 1 / rate, 1 - 2 * off * LIMIT], [crest + 1 / rate, inf]
    return Plain(lambda t, x, u: [u[0], rate * jnp.cos(rate * t)], [0, 0], END, 1, walls=(bridge,))


def loose_controls(rng, off):
    goal, bound = [1 + off * POINT], 10 ** rng.uniform(3, 15)
    plain = Plain(lambda t, x, u: u, [0], (goal, goal), 1, mt.Box(-bound, bound))
    return plain._replace(mixed=lambda t, x, u: [u[0] - 1, -1 - u[0]])


def strong_reverse(rng, off):
    steepness, edge = rng.uniform(40, 200), [1 + off * LIMIT]
    return Plain(lambda t, x, u: 1 - jnp.exp(-steepness * u), [0], (edge, [inf]), 1)


def wild_scales(rng, off):
    """The row that is broken is tiny beside the others, and beside its own values elsewhere."""
    small, large, steep = 10 ** rng.uniform([-15, 6, 1], [-6, 15, 2.5])

    def rows(t, x):
        ceiling = small * (x[1] - 1 + off * LIMIT) * jnp.exp(steep * abs(x[0] - 0.5))
        return [large * (-0.1 - x[1]), ceiling, large * (x[0] - 2)]

    return Plain(hump, [0, 0], END, 1, constraint=rows)


KINDS = [thin_obstacle, thin_constraint, fast_forcing, loose_controls, strong_reverse, wild_scales]


def verdict(kind, seed, off):
    rng = np.random.default_rng(seed)
    problem, time = disguised(kind(rng, off), rng)
    model = build_model(problem)
    path = replay(model, np.array([0, time]), np.ones((1, 1)))
    return proved(model, path, THOROUGH, Clock.endless())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "seeds", [range(1), pytest.param(range(1, 20), marks=pytest.mark.slow)], ids=str
)
def test_ten_tolerances_are_too_many(kind, seeds):
    for seed in seeds:
        assert verdict(kind, seed, off=0).trajectory.is_proved, seed
        assert not verdict(kind, seed, off=10).ok, seed
