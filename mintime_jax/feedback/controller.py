"""The value function and the feedback law, as users call them.

`value` and `policy` compute in the caller's own precision, so that they can be traced
inside the caller's `jit`, `vmap` or differential equation.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError
from ..expression.formula import Function
from ..model.inputs import numbers, scalar, whole_number
from ..model.model import Model
from ..model.tracing import trace
from ..runtime.clock import Clock
from ..runtime.kernel import numerics, one_blas_thread
from ..value.function import ValueFunction
from .builder import Builder
from .closed_loop import NEAR, Law, run_closed_loop, tidy
from .course import Leg, legs_of, run_course
from .design import Verdict, design
from .guard import STEPS
from .law import value_and_gradient
from .policy import Recipe, control
from .simulation import Simulation

_TRIALS = 10  # perturbed runs through all the phases

_value = jax.jit(value_and_gradient)
_control = jax.jit(control)


@dataclasses.dataclass
class Feedback:
    """A solution's feedback, which is built on first use. It is a cache, and so changes."""

    verdict: Verdict | None = None
    builder: Builder | None = None
    legs: list[Leg] | None = None  # if the problem has phases
    model: Model | None = None  # that its runs arrive by


class Controller(NamedTuple):
    model: Model  # the user's; for a running cost, the builder has the one that was solved
    builder: Builder
    feedback: Feedback
    schedule: tuple[np.ndarray, np.ndarray] | None = None  # the cost so far, by time
    begins: float = 0.0  # the time that the builder's clock counts from


@contextlib.contextmanager
def building() -> Iterator[None]:
    """The first use may come inside the caller's `jit`."""
    with jax.core.eval_context(), jax.disable_jit(False), one_blas_thread(), numerics():
        yield


def verdict_of(controller: Controller) -> Verdict:
    if controller.feedback.verdict is None:
        with building():
            controller.feedback.verdict = (
                _tried(controller) if controller.model.linked else design(controller.builder)
            )
    return controller.feedback.verdict


def _tried(controller: Controller) -> Verdict:
    """The laws of all phases in turn, from the start and from some near it."""
    if (path := controller.builder.path) is None:
        return Verdict(Recipe("value"), None)
    starts = np.vstack(
        [path.xs[0, : controller.model.size], nearby_starts(controller, _TRIALS, 0.02)]
    )
    times = simulate(
        controller, starts, None, None, 3 * STEPS * len(_legs(controller)), NEAR
    ).arrival_times
    return Verdict(Recipe("value"), float(times[0]), float(np.mean(times[1:] < np.inf)))


def _legs(controller: Controller) -> list[Leg]:
    builder, feedback = controller.builder, controller.feedback
    if builder.path is None:
        raise InputError("With `via` or `cyclic` the feedback follows the path, and there is none.")
    with building():
        feedback.legs = feedback.legs or legs_of(builder.model, builder.path)
    return feedback.legs


def of_phase(controller: Controller, phase: Any) -> Controller:
    count = len(controller.model.phases)
    if not (phase := whole_number("phase", phase, 0)) < count:
        raise InputError(f"phase={phase} is out of range. This problem's are 0 to {count - 1}.")
    if not controller.model.linked:
        return controller
    leg = _legs(controller)[phase]
    return Controller(leg.model, leg.builder, Feedback(leg.verdict), leg.schedule, leg.begins)


def own_copy(tree: Any) -> Any:
    """Copies. JAX remembers by identity how it converted an array, whatever the precision."""
    return jax.tree.map(_copy, tree)


def _copy(leaf: Any) -> np.ndarray:
    """A bound that means "no limit" must not overflow if the caller computes in float32."""
    array = np.array(leaf)
    if array.dtype.kind != "f" or jax.enable_x64.value:
        return array
    return np.where(np.isfinite(array), np.clip(array, -1e37, 1e37), array)


def as_columns(size: int, t: Any, x: Any) -> tuple[jax.Array, jax.Array, tuple[int, ...]]:
    t, x = jnp.asarray(t, float), jnp.atleast_1d(jnp.asarray(x, float))
    if x.shape[-1] != size:
        raise InputError(f"x has shape {x.shape}. Its last axis must hold the {size} states.")
    shape = jnp.broadcast_shapes(t.shape, x.shape[:-1])
    x = jnp.broadcast_to(x, (*shape, size))
    return jnp.broadcast_to(t, shape).ravel(), x.reshape(-1, size).T, shape


def value(function: ValueFunction, t: Any, x: Any) -> jax.Array:
    t, x, shape = as_columns(len(function.basis.axes) - 1, t, x)
    with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
        return _value(own_copy(function), t, x)[0].reshape(shape)


def policy(controller: Controller, t: Any, x: Any) -> jax.Array:
    t, x, shape = as_columns(controller.model.size, t, x)
    recipe = verdict_of(controller).recipe
    with building():
        parts = controller.builder.parts(recipe)
    if controller.schedule is not None:
        t, x = jnp.interp(t, *own_copy(controller.schedule)), jnp.vstack([x, t])
    elif controller.begins:
        t = t - controller.begins
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        return _control(own_copy(parts), t, x).T.reshape(*shape, -1)


def nearby_starts(controller: Controller, count: Any, spread: Any) -> np.ndarray:
    if not 0 <= (spread := scalar("spread", spread)) < np.inf:
        raise InputError(f"spread={spread:g} is out of range. Give a share, like 0.02.")
    with building():
        builder = _legs(controller)[0].builder if controller.model.linked else controller.builder
        starts = builder.nearby_starts(whole_number("nearby", count, 1), spread, seed=2)
    return starts[:, : controller.model.size]


def simulate(
    controller: Controller,
    starts: Any,
    dynamics: Callable[..., Any] | None,
    duration: float | None,
    steps: int,
    tolerance: float,
) -> Simulation:
    model, builder = controller.model, controller.builder
    horizon = builder.horizon if controller.schedule is None else controller.schedule[0][-1]

    def run(rows: np.ndarray, ts: np.ndarray, plant: Function | None) -> Simulation:
        if model.linked:
            laws = [_law(of_phase(controller, k)) for k in range(len(model.linked))]
            return run_course(model, _legs(controller), laws, rows, ts, tolerance, plant)
        law, unit, clock = _law(controller), builder.unit[: model.size], Clock.endless()
        return tidy(
            model, run_closed_loop(model, law, rows, ts, unit, clock, near=tolerance, plant=plant)
        )

    starts = model.system.start if starts is None else starts
    return simulated(
        model,
        run,
        starts,
        dynamics,
        3 * horizon if duration is None else duration,
        steps,
        tolerance,
    )


def simulated(
    model: Model,
    run: Callable[[np.ndarray, np.ndarray, Function | None], Simulation],
    starts: Any,
    dynamics: Callable[..., Any] | None,
    duration: float,
    steps: int,
    tolerance: float,
) -> Simulation:
    """`run(starts, times, plant)`, for arguments as users give them."""
    starts = np.atleast_1d(numbers("starts", starts))
    rows = read_starts(starts, model.size)
    if not np.isfinite(rows).all():
        raise InputError("starts holds NaN or infinite entries. Give finite states.")
    duration = scalar("duration", duration)
    if not (0 < duration < np.inf and scalar("tolerance", tolerance) >= 0):
        raise InputError(f"duration={duration:g} and tolerance={tolerance} must both be positive.")
    ts = np.linspace(0, duration, whole_number("steps", steps, 1) + 1)
    with building():
        sizes = model.size, model.system.controls.size
        plant = (
            None if dynamics is None else trace("dynamics", dynamics, *sizes, outputs=model.size)
        )
        runs = run(rows, ts, plant)
    if starts.shape == (model.size,):
        return Simulation(
            ts, runs.xs[0], runs.us[0], runs.arrival_times[0], runs.violation_times[0]
        )
    return runs


def _law(controller: Controller) -> Law:
    law, schedule = controller.builder.law(verdict_of(controller).recipe), controller.schedule
    if schedule is None:
        return lambda t, xs: law(t - controller.begins, xs)
    return lambda t, xs: law(
        float(np.interp(t, *schedule)), np.column_stack([xs, np.full(len(xs), t)])
    )


def read_starts(starts: Any, size: int) -> np.ndarray:
    """One state per row."""
    array = numbers("starts", starts)
    rows = array.reshape(-1, 1) if size == 1 and array.ndim < 2 else np.atleast_2d(array)
    if rows.ndim != 2 or rows.shape[1] != size:
        raise InputError(
            f"starts has shape {array.shape}. Give one start per row: shape (k, {size})."
        )
    return rows
