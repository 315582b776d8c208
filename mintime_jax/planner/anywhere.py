"""A plan on even steps, from any guess. It may miss a point that it cannot hit, by a little.

A closed loop needs that: near the end, the least error may leave only a long way round.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..arithmetic.backend import Array
from ..errors import InputError
from ..model.model import Model
from ..model.periodic import nearest_images
from ..model.trajectory import Trajectory
from .interior_point import minimise
from .legs import Leg, substeps_for
from .plan import path_of
from .planner import require_plannable
from .program import Iterate
from .shooting import Shooting, State

STEPS = 32
_PENALTY = 1e4  # a miss of 1% then costs as much as one step of the longest path
_BARRIER = 1e-2


class Guess(NamedTuple):
    """On even steps, with periodic states unwrapped."""

    duration: Array
    xs: Float[Array, "steps+1 n"]
    us: Float[Array, "steps m"]


def guess_of(model: Model, path: Trajectory) -> Guess:
    ts, xs = np.linspace(0, path.ts[-1], STEPS + 1), path.xs
    xs = np.cumsum(np.r_[xs[:1], nearest_images(np, np.diff(xs, axis=0), 0, model.periods)], axis=0)
    us = path.us[np.searchsorted(path.ts, ts[:-1] + ts[1] / 2) - 1]
    return Guess(ts[-1], np.column_stack([np.interp(ts, path.ts, x) for x in xs.T]), us)


@dataclasses.dataclass(frozen=True)
class Anywhere:
    shooting: Shooting

    @classmethod
    def like(cls, model: Model, paths: Sequence[Guess], unit: np.ndarray) -> "Anywhere":
        """It takes its scales from those."""
        require_plannable(model)
        if model.system.controls.listed:
            raise InputError("A planner cannot choose among listed controls.")
        duration, xs, us = max(paths, key=lambda path: path.duration)
        leg = Leg(np.linspace(0, duration, STEPS + 1), xs, us)
        if (substeps := substeps_for(model, leg, 10 * unit)) is None:
            raise InputError("A planner cannot take dynamics that are this stiff, or that jump.")
        largest = np.max([abs(path.us).max(axis=0) for path in paths], axis=0)
        without_switches = leg._replace(us=np.tile(largest, (STEPS, 1)))
        return cls(Shooting(model, [without_switches], unit, duration / STEPS, substeps, _PENALTY))

    def __call__(self, time: Array, guess: Guess) -> tuple[Array, Array, Array]:
        """The cost with the penalty, or `inf`; the times; and the controls."""
        shooting, program, limits = self.shooting, self.shooting.program, self.shooting.limits[0]
        given = shooting.stated()._replace(start=guess.xs[0], time=time, is_free=np.array(0.0))
        shares = np.linspace(0, 1, STEPS + 1)
        states = State(
            guess.xs, time + guess.duration * shares, guess.duration * (shares > 0), guess.xs[0, :0]
        )
        ys = jax.vmap(shooting.scaled, (None, State(0, 0, 0, None)))(given, states)
        us = (
            jnp.zeros((STEPS + 1, program.controls))
            .at[:-1, -1]
            .set(guess.duration / shooting.time_unit)
        )
        us = us.at[:-1, : len(limits.steered)].set(
            (guess.us / limits.control_unit)[:, limits.steered]
        )
        z, rows = (
            jnp.pad(jnp.hstack([us, ys]), [(1, 0), (0, 0)]),
            jnp.zeros(len(program.is_equality)),
        )
        first = Iterate(z, jnp.zeros((len(z), program.states)), rows, rows)
        outcome = minimise(program, given, first, jnp.array(_BARRIER))
        cost = program.evaluate(given, outcome.iterate.z).cost * shooting.cost_unit
        path = path_of(shooting, given, outcome.iterate)
        return jnp.where(outcome.converged, cost, jnp.inf), path.ts, path.us
