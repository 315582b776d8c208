"""The value function and the feedback law, as users call them.

`value` and `policy` compute in the caller's own precision, so that they can be traced
inside the caller's `jit`, `vmap` or differential equation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError
from ..model.inputs import numbers, scalar, whole_number
from ..model.model import Model
from ..model.tracing import trace
from ..runtime.clock import Clock
from ..runtime.kernel import numerics, one_blas_thread
from ..value.function import ValueFunction
from .closed_loop import Law, law_of, run_closed_loop, tidy
from .law import feedback, selection_lattice, value_and_gradient
from .simulation import Simulation

_value = jax.jit(value_and_gradient)
_feedback = jax.jit(feedback)


class Controller(NamedTuple):
    model: Model
    value: ValueFunction
    # For a running cost: the model and value that were solved, and the cost so far by time.
    by_cost: tuple[Model, ValueFunction, tuple[np.ndarray, np.ndarray]] | None = None


def _own(tree: Any) -> Any:
    """Copies. JAX remembers by identity how it converted an array, whatever the precision."""
    return jax.tree.map(_copy, tree)


def _copy(leaf: Any) -> np.ndarray:
    """A bound that means "no limit" must not overflow if the caller computes in float32."""
    array = np.array(leaf)
    if array.dtype.kind != "f" or jax.enable_x64.value:
        return array
    return np.where(np.isfinite(array), np.clip(array, -1e37, 1e37), array)


def _columns(
    function: ValueFunction, t: Any, x: Any
) -> tuple[jax.Array, jax.Array, tuple[int, ...]]:
    size = len(function.basis.axes) - 1
    t, x = jnp.asarray(t, float), jnp.atleast_1d(jnp.asarray(x, float))
    if x.shape[-1] != size:
        raise InputError(f"x has shape {x.shape}. Its last axis must hold the {size} states.")
    shape = jnp.broadcast_shapes(t.shape, x.shape[:-1])
    x = jnp.broadcast_to(x, (*shape, size))
    return jnp.broadcast_to(t, shape).ravel(), x.reshape(-1, size).T, shape


def value(function: ValueFunction, t: Any, x: Any) -> jax.Array:
    t, x, shape = _columns(function, t, x)
    with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
        return _value(_own(function), t, x)[0].reshape(shape)


def policy(controller: Controller, t: Any, x: Any) -> jax.Array:
    model, function, by_cost = controller
    t, x, shape = _columns(function, t, x)
    if by_cost is not None:
        model, function, schedule = by_cost
        t, x = jnp.interp(t, *_own(schedule)), jnp.vstack([x, t])
    with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
        system, lattice = _own(model.system), selection_lattice(model.system)
        us = _feedback(system, _own(function), lattice, t, x)
    return us.T.reshape(*shape, -1)


def simulate(
    controller: Controller,
    starts: Any,
    dynamics: Callable[..., Any] | None,
    duration: float | None,
    steps: int,
    tolerance: float,
) -> Simulation:
    model, function, _ = controller
    starts = np.atleast_1d(numbers("starts", model.system.start if starts is None else starts))
    single = starts.shape == (model.size,)
    rows = read_starts(starts, model.size)
    if not np.isfinite(rows).all():
        raise InputError("starts holds NaN or infinite entries. Give finite states.")
    lower, upper = function.basis.box
    duration = 3 * upper[0] if duration is None else scalar("duration", duration)
    if not (0 < duration < np.inf and scalar("tolerance", tolerance) >= 0):
        raise InputError(f"duration={duration:g} and tolerance={tolerance} must both be positive.")
    ts = np.linspace(0, duration, whole_number("steps", steps, 1) + 1)
    with one_blas_thread(), numerics():
        sizes = model.size, model.system.controls.size
        plant = (
            None if dynamics is None else trace("dynamics", dynamics, *sizes, outputs=model.size)
        )
        law, unit, clock = _law(controller), (upper - lower)[1:], Clock.start(np.inf)
        run = tidy(
            model, run_closed_loop(model, law, rows, ts, unit, clock, near=tolerance, plant=plant)
        )
    if single:
        return Simulation(ts, run.xs[0], run.us[0], run.arrival_times[0], run.violation_times[0])
    return run


def _law(controller: Controller) -> Law:
    if controller.by_cost is None:
        return law_of(controller.model, controller.value)
    model, function, schedule = controller.by_cost
    law = law_of(model, function)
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
