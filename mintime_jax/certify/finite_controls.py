"""Infinite controls, written as functions of finite ones:

    u = anchor + scale * v / w,    |v| <= 1,    w = 1 - |v|**2

If the cost is the clock, and grows with `u` as fast as the rates do, then `w` cancels from every
denominator. A control that is only an angle needs just one turn.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import UnsupportedError
from ..expression.algebra.symbols import cells_of
from ..expression.calculus import (
    derivative,
    is_affine,
    is_expressed,
    substitute,
    variables,
    written_out,
)
from ..expression.enclosure import Enclosure
from ..expression.node import (
    MINUS_ONE,
    ONE,
    ZERO,
    Node,
    apply,
    constant,
    dot,
    maximum,
    ordered,
    variable,
)
from ..model.controls import control_set
from ..model.derived import Derived
from ..model.links import whole_box
from ..model.model import Model
from ..model.sets import Box, Product

_CELLS = 2**12
_TURN = 6.2832  # a little more than one
_NO_CONTROLS = "the controls are unbounded, and no running cost holds them back; bound them"


class Ratio(NamedTuple):
    """`numerator / w**degree`."""

    numerator: Node
    degree: int


def with_finite_controls(
    model: Model, scales: np.ndarray, states: np.ndarray
) -> tuple[dict[str, Any], list[Node]]:
    """Fields of the problem; and its controls, as functions of the given ones."""
    controls, first = model.system.controls, 1 + model.size
    us, axes = (
        [variable(first + i) for i in range(controls.size)],
        np.flatnonzero(scales > 0).tolist(),
    )
    box = np.stack([controls.lower, controls.upper])
    if not set(axes) <= set(controls.continuous).difference(*controls.balls):
        raise UnsupportedError("only a box of controls can be made finite")
    rows = [*model.dynamics, *model.mixed]
    angles = [i for i in axes if np.isinf(box[:, i]).all() and _is_an_angle(rows, us[i])]
    axes, box[:, angles] = [i for i in axes if i not in angles], [[-_TURN / 2], [_TURN / 2]]
    wrapped = [
        u - 2 * np.pi * apply("floor", u / (2 * np.pi) + 0.5) if i in angles else u
        for i, u in enumerate(us)
    ]
    if not np.isfinite(np.delete(box, axes, axis=1)).all():
        raise UnsupportedError(_NO_CONTROLS)
    if not axes:
        return {"controls": _with_intervals(model.problem.controls, box)}, wrapped
    # One that is bounded on a side, and not far off, keeps that side.
    is_kept = (abs(box) <= 2 * scales) & (scales > 0)
    is_kept[1] &= ~is_kept[0]
    anchors = np.where(is_kept, box, 0).sum(axis=0)
    box[:, axes] = np.where(is_kept, 0, [[-1], [1]])[:, axes]
    w = 1.0 - dot([us[i] for i in axes], [us[i] for i in axes])
    w = maximum(w, ZERO) if len(axes) > 1 else w
    given = {us[i]: Ratio(float(anchors[i]) * w + float(scales[i]) * us[i], 1) for i in axes}
    domain = np.c_[whole_box(model)[:, 0], states, box]
    rates = _ratios(model.dynamics, given, w, domain)
    if not all(rate and rate.degree <= 0 for rate in rates):
        raise UnsupportedError(_NO_CONTROLS)
    limits = [row for row in model.mixed or model.constraint if is_expressed([row])]
    limits = [row.numerator for row in _ratios(limits, given, w, domain) if row]
    fields = {
        "dynamics": Derived([_over(rate, 0, w) for rate in rates if rate]),
        "constraint": Derived(limits, bool(model.mixed)) if limits else None,
        "controls": _with_intervals(model.problem.controls, box),
    }
    # For `z = v / w`, that is `v = 2 z / (1 + sqrt(1 + 4 |z|**2))`.
    z = {i: (us[i] - float(anchors[i])) / float(scales[i]) for i in axes}
    shrink = constant(2) / (1.0 + apply("sqrt", 1.0 + 4.0 * dot(z.values(), z.values())))
    return fields, [z[i] * shrink if i in z else u for i, u in enumerate(wrapped)]


def _is_an_angle(rows: list[Node], u: Node) -> bool:
    """Whether they read only the sines and cosines of it, or of it plus other things."""
    waves = [node for node in ordered(rows) if node.op in ("sin", "cos")]
    whole = [
        wave
        for wave in waves
        if is_affine(wave.args, [u.data]) and derivative(wave.args, u.data)[0] in (ONE, MINUS_ONE)
    ]
    rows = substitute(rows, dict.fromkeys(whole, variable(0)), keep_nan=True)
    return is_expressed(rows) and u.data not in variables(rows)


def _with_intervals(given: Any, box: np.ndarray) -> Product:
    factors, first = [], 0
    for factor in given.factors if isinstance(given, Product) else [given]:
        last = first + control_set(factor).size
        factors.append(Box(*box[:, first:last]) if isinstance(factor, Box) else factor)
        first = last
    return Product(*factors)


def _ratios(
    outputs: Sequence[Node], given: dict[Node, Ratio], w: Node, domain: np.ndarray
) -> list[Ratio | None]:
    """Each is equal to its output wherever `w > 0`; or `None` if it has no such form."""
    outputs, found = written_out(outputs), dict[Node, Ratio | None](given)
    for node in ordered(outputs):
        args = [own for arg in node.args if (own := found[arg])]
        if node not in found:
            found[node] = _ratio(node, args, w, domain) if len(args) == len(node.args) else None
    return [found[node] for node in outputs]


def _ratio(node: Node, args: list[Ratio], w: Node, domain: np.ndarray) -> Ratio | None:
    if not node.args:
        return Ratio(node, 0)
    tops, degrees = [arg.numerator for arg in args], [arg.degree for arg in args]
    match node.op:
        case "mul" | "square":
            return Ratio(tops[0] * tops[-1], degrees[0] + degrees[-1])
        case "add" | "max":
            common = max(degrees)
            return Ratio(apply(node.op, *(_over(arg, common, w) for arg in args)), common)
        case "abs":
            return Ratio(apply("abs", tops[0]), degrees[0])
        case "sqrt" if degrees[0] % 2 == 0:
            return Ratio(apply("sqrt", tops[0]), degrees[0] // 2)
        case "reciprocal" if degrees[0]:
            return Ratio(ONE / _with_its_floor(tops[0], domain), -degrees[0])
    if max(degrees) > 0:
        return None
    return Ratio(apply(node.op, *(_over(arg, 0, w) for arg in args), data=node.data), 0)


def _over(ratio: Ratio, degree: int, w: Node) -> Node:
    """Its numerator for a higher degree."""
    numerator = ratio.numerator
    for _ in range((degree - ratio.degree) // 2):
        numerator = numerator * (w * w)
    return numerator * w if (degree - ratio.degree) % 2 else numerator


def _with_its_floor(denominator: Node, domain: np.ndarray) -> Node:
    """The same function. On the whole box at once, intervals would not keep it away from 0."""
    lower, _, undefined = Enclosure([denominator])(
        *cells_of(domain, variables([denominator]), _CELLS)
    )
    least = float(lower.min()) / 2
    return (
        maximum(denominator, constant(least)) if least > 0 and not undefined.any() else denominator
    )
