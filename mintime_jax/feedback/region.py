"""The feedback of a whole region: it descends the proved spline, or plans from that descent.

A lower bound flatters the last manoeuvre. So its descent brings a pendulum home, but takes a car
past a point that it cannot reach sideways.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..arithmetic.backend import Array
from ..certify.splines.proof import Subsolution
from ..errors import InputError
from ..model.model import Model
from ..model.periodic import nearest_images
from ..model.trajectory import Trajectory
from ..planner import anywhere
from ..planner.anywhere import Anywhere, Guess, guess_of
from ..planner.boundary import in_float64
from ..runtime import flow
from ..runtime.clock import Clock
from ..value.descent import descent_step, value_at
from .closed_loop import NEAR, Law, run_closed_loop
from .guard import STEPS, admissible, selection_lattice

Policy = Callable[[Array, Array], Array]  # of times and states

_IN_TIME = 1.15  # times a sampled path's: a descent that takes longer is not good enough


@dataclasses.dataclass(frozen=True)
class RegionLaws:
    model: Model  # as it was solved
    layer: Subsolution | None
    paths: Sequence[Trajectory]  # the sampled ones, in time

    @property
    def plain(self) -> Model:
        return self.model.in_time or self.model

    @property
    def horizon(self) -> float:
        return max(float(path.ts[-1]) for path in self.paths)

    @functools.cached_property
    def unit(self) -> np.ndarray:
        """Of tolerances."""
        extent = np.ptp(np.vstack([path.xs for path in self.paths]), axis=0)
        return np.minimum(
            np.maximum(2 * extent, 1e-3 * self.plain.survey.size), self.plain.system.width
        )

    @functools.cached_property
    def policy(self) -> Policy:
        descending = _compiled(self._descend)
        if self.layer is not None and self._is_in_time(descending):
            return descending
        guesses = [guess_of(self.plain, path) for path in self.paths]
        with contextlib.suppress(InputError) if self.layer else contextlib.nullcontext():
            planner = Anywhere.like(self.plain, guesses, self.unit / 2)
            return _compiled(
                functools.partial(
                    self._plan, planner, Guess(*map(np.array, zip(*guesses, strict=True)))
                )
            )
        return descending

    def _is_in_time(self, policy: Policy) -> bool:
        starts, best = np.array([path.xs[0] for path in self.paths]), [p.ts[-1] for p in self.paths]
        ts = np.arange(_IN_TIME * STEPS + 1) * self.horizon / STEPS
        runs = run_closed_loop(
            self.plain, as_law(policy), starts, ts, self.unit, Clock.endless(), near=NEAR
        )
        return bool(np.all(runs.arrival_times <= _IN_TIME * np.array(best) + 2 * ts[1]))

    def _point(self, t: Array, x: Array) -> Array:
        """With a running cost, the solver's clock is that cost, and the time is its last state."""
        return jnp.hstack([t, x] if self.model.in_time is None else [0.0, x, t])

    def _step(self, point: Array, length: Array) -> tuple[Array, Array]:
        assert self.layer is not None
        system = self.model.system
        return descent_step(
            jnp, system, self.layer.spline, jnp.asarray(selection_lattice(system)), point, length
        )

    def _left(self, point: Array) -> Array:
        assert self.layer is not None
        return (
            value_at(jnp, self.model.system, self.layer.spline, point[:, None])[0] / self.layer.pace
        )

    def _descend(self, t: Array, x: Array) -> Array:
        assert self.layer is not None
        longest = self.layer.spline.coefficients.max() if self.model.in_time else self.horizon
        return self._step(self._point(t, x), longest / STEPS)[0]

    def _descent(self, t: Array, x: Array) -> Guess:
        first = self._point(t, x)
        length = jnp.maximum(self._left(first), self.horizon / STEPS) / anywhere.STEPS

        def step(point: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            u, after = self._step(point, length)
            return after, (u, after)

        last, (us, points) = flow.scan(step, first, length=anywhere.STEPS)
        duration = (last[0] if self.model.in_time is None else last[-1]) - t
        return Guess(duration, jnp.vstack([x, points[:, 1 : 1 + len(x)]]), us)

    def _along_the_nearest(self, paths: Guess, x: Array) -> Guess:
        """The rest of a sampled path, with the offset from it fading."""
        offsets = nearest_images(jnp, x - paths.xs[:, :-1], 0, self.plain.periods)
        distances = jnp.sum((offsets / self.unit) ** 2, axis=2)
        k, first = jnp.unravel_index(distances.argmin(), distances.shape)
        places, knots = (
            jnp.linspace(first, anywhere.STEPS, anywhere.STEPS + 1),
            np.arange(anywhere.STEPS + 1),
        )
        duration, xs, us = (jnp.asarray(part)[k] for part in paths)
        xs = jax.vmap(jnp.interp, (None, None, 1), 1)(places, knots, xs)
        xs += jnp.outer(1 - knots / anywhere.STEPS, offsets[k, first])
        return Guess(
            duration * (1 - first / anywhere.STEPS), xs - xs[0] + x, us[places[:-1].astype(int)]
        )

    def _plan(self, planner: Anywhere, paths: Guess, t: Array, x: Array) -> Array:
        guesses = [
            self._along_the_nearest(paths, x),
            *([self._descent(t, x)] if self.layer else []),
        ]
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *guesses)
        costs, ts, us = flow.map(functools.partial(planner, t), stacked)
        best = costs.argmin()
        held = jnp.diff(ts[best].clip(t, t + self.horizon / STEPS))
        is_sound = (costs[best] < jnp.inf) & (held.sum() > 0)
        u = jnp.where(is_sound, held @ us[best] / held.sum(), guesses[-1].us[0])
        return admissible(self.plain.system, u[:, None])[:, 0]


def _compiled(policy: Policy) -> Policy:
    """For rows of times and states."""
    return jax.jit(jax.vmap(in_float64(policy)))


def as_law(policy: Policy) -> Law:
    return lambda t, xs: np.asarray(policy(np.full(len(xs), t), xs))
