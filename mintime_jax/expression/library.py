"""Library functions whose meaning is far easier to bound than their implementation.

A call keeps its name and source under `grad` and `vmap`, which change what it computes. So the
name only suggests a rule, and the rule is used if it agrees with the call on random inputs.
"""

import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from . import elementwise
from .arrays import each, is_symbolic, symbolic
from .formula import Formula
from .grid import Grid
from .indexing import sorted_place
from .node import ONE, apply, select, variable
from .primitives import Values, is_modelled

TABLE_CALL = "mintime_jax_table"

_PROBES = 32

Call = Callable[[Any, Values], Values]
Rule = Callable[[Values], np.ndarray | None]


def library_call(name: str | None, body: Any, inputs: Values, call: Call) -> np.ndarray | None:
    """The result of a nested call, or `None` if it is none of the functions known here."""
    jaxpr = getattr(body, "jaxpr", body)
    source, names = jaxpr.debug_info.func_src_info or "", _names(body)
    is_named = len(names) == len(inputs)
    is_jax = bool(re.search(r"jax[/\\]_src[/\\]numpy", source))
    count = len(inputs) // 2
    rule: Rule | None = None
    if name == TABLE_CALL and count and len(inputs) % 2:
        rule, axes, table = _table, range(count), count
    elif name == "hypot" and is_jax and len(inputs) == 2:
        rule, axes, table = _hypot, range(0), None
    elif name == "_interp" and is_jax and names[:3] == ("x", "xp", "fp") and is_named:
        rule, axes, table = functools.partial(_interp, body, call), range(1, 2), 2
    elif "searchsorted" in (name or "") and is_jax and len(inputs) == 2 and len(jaxpr.outvars) == 1:
        return _searchsorted(body, inputs)
    atoms = [*jaxpr.invars, *jaxpr.outvars]
    if rule is None or len(jaxpr.outvars) != 1 or not is_modelled(atoms):
        return None
    if any(atom.aval.dtype.kind == "c" for atom in atoms):
        return None
    if table is not None and not _is_grid([inputs[i] for i in axes], inputs[table]):
        return None
    span = [float(inputs[i][end]) for i in axes for end in (0, -1)] or [-1.0, 1.0]
    return rule(inputs) if _agrees(rule, body, inputs, table, span) else None


def _searchsorted(body: Any, inputs: Values) -> np.ndarray | None:
    """Its side leaves no operand behind, so ask the function what it does at the knots."""
    knots, is_float = inputs[0], all(aval.dtype.kind == "f" for aval in body.in_avals)
    if not (is_float and _is_grid([knots], knots) and np.all(np.diff(knots) > 0)):
        return None
    if not np.isfinite(knots).all() or body.out_avals[0].shape != inputs[1].shape:
        return None
    probes = np.r_[knots[0] - 1 - abs(knots[0]), knots[0], knots[-1]].astype(body.in_avals[1].dtype)
    spread = np.broadcast_to(probes, (*inputs[1].shape, 3)).T.reshape(3, *inputs[1].shape)
    answers = np.reshape(_batched(body, (False, True))(knots, spread)[0], (3, -1)).T
    for is_right in (False, True):
        if np.all(np.asarray(answers) == [0, is_right, len(knots) - 1 + is_right]):
            return each(functools.partial(sorted_place, knots, is_right=is_right), inputs[1])
    return None


def _agrees(rule: Rule, body: Any, inputs: Values, table: int | None, span: list[float]) -> bool:
    """With random values in the table too, since a flat one equals many of its derivatives."""
    rng, avals = np.random.default_rng(0), body.in_avals
    trial, columns = list(inputs), list(inputs)
    if table is not None:
        values = rng.integers(1, 99, inputs[table].shape).astype(avals[table].dtype)
        values.flat[-1] = values.flat[0] if "period" in _names(body) else values.flat[-1]
        trial[table] = columns[table] = values
    points: list[np.ndarray] = []
    for i, value in enumerate(inputs):
        if is_symbolic(value):
            nodes = [variable(len(points) + k) for k in range(value.size)]
            trial[i] = np.array(nodes, object).reshape(value.shape)
            ends = rng.choice(np.reshape(span, (-1, 2)), (value.size, _PROBES))
            draws = ends[..., 0] + rng.uniform(-0.2, 1.2, ends.shape[:2]) * np.ptp(ends, axis=2)
            points += list(draws.astype(avals[i].dtype))
            columns[i] = np.stack(points[-value.size :], 1).reshape(_PROBES, *value.shape)
    try:
        ours = rule(trial)
    except ValueError:  # shapes that do not broadcast, as `vmap` leaves them
        return False
    if ours is None or ours.shape != body.out_avals[0].shape:
        return False
    theirs = _batched(body, tuple(map(is_symbolic, inputs)))(*columns)[0]
    values = Formula.of(list(ours.flat)).on_host(np.array(points, float))
    return np.allclose(values.T, np.reshape(theirs, (_PROBES, -1)), 1e-4, 1e-4, equal_nan=True)


def _names(body: Any) -> tuple[str, ...]:
    return tuple(getattr(body, "jaxpr", body).debug_info.arg_names or ())


@functools.lru_cache(maxsize=64)
def _batched(body: Any, varies: tuple[bool, ...]) -> Callable[..., Any]:
    axes = tuple(0 if flag else None for flag in varies)
    return jax.jit(jax.vmap(jaxpr_as_fun(body), axes))


def _is_grid(axes: Values, values: np.ndarray) -> bool:
    if any(map(is_symbolic, (*axes, values))) or any(axis.ndim != 1 for axis in axes):
        return False
    return values.shape == tuple(map(len, axes)) and all(len(axis) > 1 for axis in axes)


def _hypot(inputs: Values) -> np.ndarray:
    return each(elementwise.FLOATING["hypot"], *inputs)


def _table(inputs: Values) -> np.ndarray | None:
    count = len(inputs) // 2
    return _lookup(inputs[:count], inputs[count], inputs[count + 1 :], strict=True)


def _interp(body: Any, call: Call, inputs: Values) -> np.ndarray | None:
    given = dict(zip(_names(body), inputs, strict=True))
    z, knots, values = given["x"], given["xp"], given["fp"]
    if any(is_symbolic(value) for key, value in given.items() if key != "x"):
        return None
    if "period" in given:
        period = abs(float(given["period"])) if given["period"].ndim == 0 else np.nan
        if not 0 < period < np.inf:
            return None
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
    if not all(np.isfinite(a).all() and np.all(np.diff(a.astype(float)) > 0) for a in axes):
        return None
    grid = Grid(axes, values, strict=strict)
    return each(functools.partial(apply, "lookup", data=grid), *point)
