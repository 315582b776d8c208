"""The last guard on the jaxpr walk: a formula must enclose what the function itself returns."""

from collections.abc import Sequence

import numpy as np

from ..expression.calculus import is_expressed
from ..expression.call import calls_in
from ..expression.enclosure import Enclosure
from ..expression.formula import Function
from ..expression.node import Node, apply, variable
from ..expression.roots import Root

_SINGLE = 1e-5  # relative: the function may compute in float32, which the formula does not model


def is_faithful(traced: Function, nodes: Sequence[Node], near: np.ndarray, far: np.ndarray) -> bool:
    """Compare at the columns of both arrays. At the `far` ones the function may overflow."""
    rows = [i for i, node in enumerate(nodes) if is_expressed([node])]
    if not rows:
        return True
    # Far away a solver runs out of steps. The formula is that of its equation.
    roots = [callee(*args)[0] for callee, args in calls_in(nodes) if isinstance(callee, Root)]
    roots = [root for root in roots if is_expressed([root])]
    if roots and Enclosure(roots)(near, near).undefined.all(axis=1).any():
        return False
    probes = near if roots else np.hstack([near, far])
    values, is_near = traced.on_host(probes)[rows], np.arange(probes.shape[1]) < near.shape[1]
    enclosure, is_finite = Enclosure([nodes[i] for i in rows]), np.isfinite(values)
    typical = np.quantile(np.where(is_finite, abs(values), 0)[:, is_near], 0.8, axis=1)
    slack = _SINGLE * (np.where(is_finite, abs(values), 0) + typical[:, None])
    # In float32 an input moves by rounding, and a jump at a round number moves with it.
    blur = 2.0**-22 * abs(probes) * traced.has_single_precision
    lower, upper, undefined = enclosure(probes - blur, probes + blur)
    is_inside = (lower - slack <= values) & (values <= upper + slack)
    is_foreseen = undefined | np.isinf(lower) | np.isinf(upper)
    return bool(np.all(np.where(is_finite, is_inside, is_foreseen | ~is_near)))


def argument(name: str) -> str:
    """Of `Problem`, by which that function of a model was given."""
    names = {"mixed": "constraint", "cost": "running_cost", "terminal": "terminal_cost"}
    return names.get(name, name)


def complaint(name: str) -> str:
    name = argument(name)
    return (
        f"`{name}` cannot be bounded: its operations, read as real arithmetic, give other values, "
        "or it solves an equation that may have several roots"
    )


def unexpressed(name: str, outputs: int, inputs: int) -> list[Node]:
    """What stands for a function whose formula is not faithful."""
    sources = [variable(i) for i in range(inputs)]
    return [apply("opaque", *sources, data=(complaint(name), object())) for _ in range(outputs)]
