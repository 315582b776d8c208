"""Library functions whose meaning is far easier to bound than their implementation."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import elementwise
from .arrays import each, is_symbolic, symbolic
from .grid import Grid
from .node import ONE, apply, select

TABLE_CALL = "mintime_jax_table"

Values = Sequence[np.ndarray]
Call = Callable[[Any, Values], Values]


def library_call(name: str | None, body: Any, inputs: Values, call: Call) -> np.ndarray | None:
    """The result of a nested call, or `None` if it is none of the functions known here."""
    if name == TABLE_CALL:
        count = len(inputs) // 2
        return _lookup(inputs[:count], inputs[count], inputs[count + 1 :], strict=True)
    debug = getattr(body, "jaxpr", body).debug_info
    if not re.search(r"jax[/\\]_src[/\\]numpy", debug.func_src_info or ""):
        return None  # a user's function may have any name
    if name == "hypot":
        return each(elementwise.FLOATING["hypot"], *inputs)
    if name != "_interp" or len(debug.arg_names or ()) != len(inputs):
        return None
    given = dict(zip(debug.arg_names, inputs, strict=True))
    return _interp(given, body, call)


def _interp(given: dict[str, np.ndarray], body: Any, call: Call) -> np.ndarray | None:
    z, knots, values = given["x"], given["xp"], given["fp"]
    if any(is_symbolic(value) for key, value in given.items() if key != "x"):
        return None
    if "period" in given:
        period = abs(float(given["period"]))
        knots, first = np.unique(knots % period, return_index=True)
        if np.any(values[first][np.searchsorted(knots, given["xp"] % period)] != values):
            return None
        knots = np.concatenate([knots[-1:] - period, knots, knots[:1] + period])
        values = values[first][np.r_[-1, : len(first), 0]]
        z = each(lambda a: a - period * apply("floor", a / period), z)
    inside = _lookup([knots], values, [z], strict=False)
    if inside is None or "period" in given:
        return inside
    # "extrapolate" leaves no operand behind, so ask the function what it does outside.
    span = float(knots[-1] - knots[0])
    for side, end, sign in (("left", 0, -1.0), ("right", -1, 1.0)):
        beyond = each(lambda a, end=end, sign=sign: sign * (a - float(knots[end])), z)
        probe = np.full(z.shape, knots[end] + sign * span, body.in_avals[0].dtype)
        far = call(body, list((given | {"x": probe}).values()))[0].flat[0]
        if side in given:
            outside = symbolic(given[side])
        elif np.isclose(far, values[end], rtol=1e-14, atol=0):
            continue
        else:
            rise = ONE * float(values[end]) - float(values[end - int(sign)])
            run = sign * (ONE * float(knots[end]) - float(knots[end - int(sign)]))
            outside = each(lambda b, s=rise / run, v=float(values[end]): v + s * b, beyond)
        inside = each(lambda b, o, i: select(apply("positive", b), o, i), beyond, outside, inside)
    return inside


def _lookup(axes: Values, values: np.ndarray, point: Values, strict: bool) -> np.ndarray | None:
    if any(map(is_symbolic, (*axes, values))):
        return None
    if not all(len(axis) > 1 and np.all(np.diff(axis.astype(float)) > 0) for axis in axes):
        return None
    grid = Grid(axes, values, strict=strict)
    return each(functools.partial(apply, "lookup", data=grid), *point)
