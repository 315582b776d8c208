"""Other local optima from the solved start, such as the way round the other side of an obstacle.

From another start, the plan begins on the one whose costate promises the least cost.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..arithmetic.backend import Array
from ..model.periodic import nearest_images
from .plan import Plan
from .program import Given, Iterate
from .shooting import Shooting

_ROUTES = 4
_BENDS = 12  # each is tried in both directions
_WAVES = 2  # half periods along the path, of the bends in a trial
_DEAREST = 1.5  # times the least cost
_APART = 0.1  # of a unit: routes that are always nearer are one


class Routes(NamedTuple):
    iterates: Iterate  # with a leading axis
    costs: Float[Array, " routes"]

    @classmethod
    def of(cls, iterates: list[Iterate], costs: list[float]) -> "Routes":
        """Filled up with the first, so that all have one shape."""
        chosen = np.where(np.arange(_ROUTES) < len(costs), np.arange(_ROUTES), 0)
        stacked = jax.tree.map(lambda *leaves: np.array(leaves, float)[chosen], *iterates)
        return cls(stacked, np.array(costs)[chosen])

    def best_for(self, shooting: Shooting, given: Given) -> Iterate:
        starts = jax.vmap(shooting.state_of, (None, 0))(given, self.iterates.z[:, 1]).x
        changes = (
            nearest_images(jnp, given.start - starts, 0, shooting.model.periods) / shooting.unit
        )
        slopes = shooting.cost_unit * self.iterates.costates[:, 0, : shooting.model.size]
        best = jnp.argmin(self.costs + (slopes * changes).sum(axis=1))
        return jax.tree.map(lambda leaf: leaf[best], self.iterates)


def _trials(shooting: Shooting, path: Iterate) -> Iterator[Iterate]:
    """The solved `path` with one turn more or less; and bent aside by about its own extent."""
    rng, model, times = np.random.default_rng(0), shooting.model, shooting.shares
    orders = np.arange(1, _WAVES + 1)
    waves = np.sin(np.pi * np.outer(times, orders)) / orders**2
    turns = np.diag(model.periods / shooting.unit)[model.periods > 0]
    bends = [np.outer(times, turn) for turn in turns]
    bends += [waves @ rng.normal(size=(_WAVES, model.size)) for _ in range(_BENDS)]
    for bend, sign in itertools.product(bends, (1, -1)):
        z = path.z.copy()
        z[:, shooting.controls :][:, : model.size] += sign * bend
        if bend[-1].round(6).any():  # its controls would turn the old way
            z[1:, : shooting.controls - 1] = 0
        yield path._replace(z=z)


def gathered(
    shooting: Shooting, first: Plan, path: Iterate, plan: Callable[[Routes], Plan]
) -> Routes:
    times = shooting.shares
    states = slice(shooting.controls, shooting.controls + shooting.model.size)

    def course(own: Plan) -> np.ndarray:
        """At the same shares of its time, as its knots may have moved."""
        z = own._iterate.z[1:]
        clock = z[:, states.stop]
        return np.array([np.interp(times * clock[-1], clock, x) for x in z[:, states].T])

    found = [first]
    for trial in _trials(shooting, path):
        other = jax.tree.map(np.asarray, plan(Routes.of([trial], [0.0])))
        apart = min(abs(course(own) - course(other)).max() for own in found)
        if other.converged and other.cost < _DEAREST * first.cost and apart > _APART:
            found.append(other)
    found = [first, *sorted(found[1:], key=lambda own: float(own.cost))]
    return Routes.of([own._iterate for own in found], [float(own.cost) for own in found])
