"""The entry point: from a solved path to a pure function that plans from other starts."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import limits
from ..arithmetic.backend import Array
from ..errors import InputError
from ..model.fidelity import argument
from ..model.model import WITH_CONTROL, Model
from ..model.parameters import packed, shaped_like
from ..model.trajectory import Trajectory
from ..paths.replay import replayed
from ..runtime.kernel import as_a_guest
from .guesses import on_the_path
from .kernel import PlanKernel, Warm, kernel_of
from .legs import leg_of, substeps_for
from .plan import Plan
from .program import Given, Iterate
from .routes import Routes, gathered
from .shooting import Shooting

_MOST_OBSTACLES = 256
_NEAR = 1.05  # times the solved path's cost
_STILL = 1e-3  # of its usual size: a state that moves less has that size as its unit


@dataclasses.dataclass(frozen=True, eq=False)
class Planner:
    _shooting: Shooting
    _kernel: PlanKernel
    _routes: Routes

    def __call__(
        self,
        start: Any = None,
        parameters: Any = None,
        *,
        time: Any = 0.0,
        warm: Plan | None = None,
    ) -> Plan:
        """Plan from this state at this time. What is left out is the problem's own.

        Args:
            start: One state. Use `jax.vmap` for several.
            parameters: With the structure and the shapes of the problem's.
            time: On the problem's clock, at the start.
            warm: An earlier plan to begin from. What lies before `time` is dropped from it.
        """
        given = self._given(start, parameters, time)
        if warm is None:
            return self._cold(given)
        if not isinstance(warm, Plan) or warm._iterate.z.shape != self._routes.iterates.z.shape[1:]:
            raise InputError("`warm` must be one plan of this planner.")
        return self._kernel(given, self._own_routes(), Warm(warm._iterate, warm.ts, warm.converged))

    def _cold(self, given: Given) -> Plan:
        route = Iterate(*(part[0] for part in self._routes.iterates))
        return self._kernel(given, self._own_routes(), Warm.none(route))

    def _own_routes(self) -> Routes:
        """A copy. JAX remembers by identity how it converted an array, whatever the precision."""
        return jax.tree.map(np.array, self._routes)

    def _given(self, start: Any, parameters: Any, time: Any) -> Given:
        stated, own = self._shooting.stated(), self._shooting.model.problem.parameters
        if start is not None:
            stated = stated._replace(start=_floats(start), is_free=np.array(0.0))
        stated, size = stated._replace(time=_floats(time)), self._shooting.model.size
        if stated.start.shape not in ((size,), () if size == 1 else None) or stated.time.ndim:
            raise InputError(
                f"start has the shape {stated.start.shape} and time {stated.time.shape}. Give one "
                f"state of {size} entries and one time; for several, use jax.vmap."
            )
        if parameters is not None:
            if own is None:
                raise InputError("The problem has no `parameters`. State it with some.")
            stated = stated._replace(parameters=packed(shaped_like(own, parameters), jnp))
        return stated if stated.start.ndim else stated._replace(start=stated.start[None])


def planner_of(model: Model, trajectory: Trajectory | None, cost: float) -> Planner:
    """`model` runs by the time. The first plan, from the solved path, gives the multipliers."""
    with jax.core.eval_context():
        with as_a_guest():
            shooting = _shooting(model, trajectory, cost)
            kernel, path = kernel_of(shooting), on_the_path(shooting)

        def plan(routes: Routes) -> Plan:
            return Planner(shooting, kernel, routes)()

        # A small barrier keeps nearer to the path, and a larger one is surer to converge.
        alone = Routes.of([path], [cost])
        near = kernel(shooting.stated(), alone, Warm.none(path)._replace(is_sound=np.True_))
        tried = jax.tree.map(np.asarray, [near, plan(alone)])
        first = min(tried, key=lambda own: (not own.converged, float(own.cost)))
        if not (first.converged and first.cost < _NEAR * cost):
            raise InputError(
                "The planner did not converge near the solved path. That happens where the path "
                "rests on a kink of the problem, or comes to rest on a limit."
            )
        return Planner(shooting, kernel, gathered(shooting, first, path, plan))


def _shooting(model: Model, trajectory: Trajectory | None, cost: float) -> Shooting:
    require_plannable(model)
    if trajectory is None:
        raise InputError("A planner starts from the solution's path, and there is none.")
    path = replayed(model, trajectory)
    if any(np.ptp(part.trajectory.ts) == 0 for part in path.legs):
        raise InputError("A planner needs a path on which every phase takes some time.")
    legs = [leg_of(*both, path.time) for both in zip(model.phases, path.legs, strict=True)]
    extent = np.max([np.ptp(leg.xs, axis=0) for leg in legs], axis=0)
    usual = np.minimum(model.survey.size, extent.max() or np.inf)  # generous controls swell it
    unit = np.where(extent > _STILL * usual, extent, usual)
    counts = [substeps_for(*both, unit) for both in zip(model.phases, legs, strict=True)]
    if None in counts:
        raise InputError("A planner cannot take dynamics that are this stiff, or that jump.")
    steps = sum(len(leg.us) for leg in legs)
    return Shooting(model, legs, unit, cost / steps, max(filter(None, counts)))


def require_plannable(model: Model) -> None:
    advice = "Only `solve` takes more."
    limits.require_at_most("States for a planner", model.size, limits.FEW, advice)
    limits.require_at_most("Controls for a planner", model.system.controls.size, limits.FEW, advice)
    limits.require_at_most("Obstacles for a planner", len(model.obstacles), _MOST_OBSTACLES, advice)
    for phase in model.phases:
        for name, function in phase.functions.items():
            size = 1 + phase.size + phase.system.controls.size * (name in WITH_CONTROL)
            try:
                jax.eval_shape(jax.hessian(function.at_point), np.zeros(size))
            except Exception as error:
                raise InputError(
                    f"`{argument(name)}` has no second derivative in JAX, which a planner "
                    "needs. A callback or a `while_loop` has none."
                ) from error


def _floats(value: Any) -> Array:
    """By NumPy where it can, as each operation of JAX takes a good part of a plan's time."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    return (jnp if is_traced else np).asarray(value, float)
