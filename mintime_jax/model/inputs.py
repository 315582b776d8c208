"""Numbers as people type them."""

import operator
from numbers import Integral
from typing import Any

import jax
import numpy as np

from ..errors import InputError


def numbers(name: str, value: Any) -> np.ndarray:
    """A read-only float64 copy, so that later changes by the caller cannot reach a proof."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            raise InputError(
                f"{name}={value!r} is complex. Split it into real states, as in "
                "`np.concatenate([z.real, z.imag])`, and read `x[:n] + 1j * x[n:]` in the dynamics."
            )
        if array.dtype.kind not in "biufV":
            raise TypeError
        array = array.astype(float)
    except InputError:
        raise
    except jax.errors.TracerArrayConversionError:
        raise InputError(
            f"{name} is being traced, but a problem is stated and solved outside `jit`, `vmap` and "
            "`grad`. Solve it once, and transform `solution.planner()`, which takes a start and "
            "`parameters`."
        ) from None
    except (TypeError, ValueError):
        raise InputError(
            f"{name}={value!r} is not an array of real numbers. Write it like [0.0, 1.0]."
        ) from None
    array.flags.writeable = False
    return array


def vector(name: str, value: Any, *, finite: bool = True) -> np.ndarray:
    array = np.atleast_1d(numbers(name, value))
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"{name} has shape {array.shape}. Give a flat list, like [0.0, 1.0].")
    if np.isnan(array).any() or (finite and np.isinf(array).any()):
        kind = "finite numbers" if finite else "numbers, and jnp.inf for no bound"
        raise InputError(f"{name}={show(array)} is not allowed. Use {kind}.")
    return array


def scalar(name: str, value: Any) -> float:
    array = numbers(name, value)
    if array.size != 1 or np.isnan(array).any():
        raise InputError(f"{name}={value!r} must be a single number.")
    return float(array.item())


def whole_number(name: str, value: Any, least: int) -> Any:
    number: Any = value if isinstance(value, Integral) else scalar(name, value)
    if isinstance(value, bool) or not (least <= number < np.inf and number == int(number)):
        raise InputError(f"{name}={value!r} is not allowed. Give a whole number >= {least}.")
    return int(number)


def indices(name: str, value: Any) -> tuple[int, ...]:
    try:
        items = list(np.atleast_1d(value)) if not isinstance(value, set) else sorted(value)
        result = tuple(operator.index(item) for item in items)
    except (TypeError, ValueError):
        result = (-1,)
    if any(i < 0 for i in result) or len(set(result)) < len(result):
        raise InputError(f"{name}={value!r} must list distinct indices from 0, like (0, 2).")
    return result


def show(array: Any) -> str:
    return "[" + ", ".join(f"{value:.10g}" for value in np.ravel(array)) + "]"
