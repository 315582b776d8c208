"""A costly function of few inputs, enclosed once: on the reach it is a table, to within an error.

    network(z) = table(z) + w,    where `w` is one more control

Taylor models of the difference, one for each cell, bound `w`. So no feature of the network can
hide between the knots: a narrow spike makes the bound wide.
"""

import functools
import math

import numpy as np

from .. import limits
from ..arithmetic import taylor
from ..arithmetic.rounding import up
from ..errors import UnsupportedError
from ..expression.calculus import substitute, variables
from ..expression.call import Call, calls_in
from ..expression.enclosure import Enclosure
from ..expression.formula import Formula
from ..expression.grid import Grid
from ..expression.node import Node, apply, variable
from ..model.derived import Derived
from ..model.model import Model
from ..model.projection import Image, controls_of, driven, factors_of
from ..model.sets import Box, Product
from .chosen_reach import reach
from .memory import Memory
from .models import Batched

_MOST_AXES = 3
_COSTLY = 50  # operations on Taylor models
_AT_ONCE = 2**15  # cells
_PROBES = 17  # along each axis, to tell how it bends
_LEAST_SHARE = 1 / 8  # of the most knots on any axis


def costly_calls(model: Model) -> list[Call]:
    """Those in the dynamics that read no other, and few variables."""
    return [
        (callee, args)
        for callee, args in calls_in(model.dynamics)
        if callee.work >= _COSTLY and not calls_in(args) and len(_axes_of(args)) <= _MOST_AXES
    ]


def tabulated(memory: Memory, until: float, cells: int) -> Image:
    """For the paths that arrive by then. Each table has about so many `cells`."""
    model, controls = memory.model, memory.model.system.controls
    if not (costly_calls(model) and 0 < until < math.inf and 0 < cells <= limits.TABLE_VALUES):
        raise UnsupportedError("it has no function that a table could stand for")
    domain = np.hstack([np.vstack(reach(memory, until).hull()), [controls.lower, controls.upper]])
    steering = controls_of(model, tuple(range(model.size)))
    inputs = [*map(variable, [*range(1 + model.size), *(1 + model.size + i for i in steering)])]
    names, errors = {node: variable(k) for k, node in enumerate(inputs)}, []
    for callee, args in costly_calls(model):
        axes, outputs = _axes_of(args), callee(*args)
        lower, upper, undefined = Enclosure(axes)(*domain[..., None])
        if undefined.any() or not np.all(abs(np.r_[lower, upper]) < 1e50):
            raise UnsupportedError("the inputs of a network have no bound")
        own = substitute(outputs, {axis: variable(k) for k, axis in enumerate(axes)})
        for output, grid, error in zip(
            outputs, *_fitted(own, np.c_[lower, upper], cells), strict=True
        ):
            renamed = apply("lookup", *substitute(axes, names, keep_nan=True), data=grid)
            names[output] = renamed + variable(len(inputs))
            inputs.append(output - apply("lookup", *axes, data=grid))
            errors.append(error)
    smaller = driven(
        model,
        tuple(range(model.size)),
        steering,
        dynamics=Derived(substitute(model.dynamics, names, keep_nan=True)),
        controls=Product(*factors_of(model, steering), Box(-np.array(errors), errors)),
    )
    return Image(smaller, inputs)


def _axes_of(args: tuple[Node, ...]) -> list[Node]:
    """An angle is one axis, though a network may read its sine and its cosine."""
    read = sorted(variables(args))
    return [*map(variable, read)] if len(read) < len(args) else list(args)


def _fitted(outputs: list[Node], box: np.ndarray, cells: int) -> tuple[list[Grid], np.ndarray]:
    """In single precision, so that another machine finds the same numbers, or very nearly."""
    values = functools.partial(_on_a_grid, Formula.of(outputs))
    box = box + np.outer(np.ptp(box, axis=1) + abs(box).sum(axis=1) + 1e-100, [-1e-6, 1e-6])
    probed = values([np.linspace(a, b, _PROBES) for a, b in box])
    bends = np.sqrt([abs(np.diff(probed, 2, 1 + k)).max() + 1e-100 for k in range(len(box))])
    shares = np.maximum(bends / bends.max(), _LEAST_SHARE).round(2)
    counts = np.ceil(shares * (cells / shares.prod()) ** (1 / len(box))).astype(int)
    knots = [np.linspace(a, b, count + 1) for (a, b), count in zip(box, counts, strict=True)]
    grids = [Grid(knots, own.astype(np.float32), strict=False) for own in values(knots)]
    axes = [*map(variable, range(len(box)))]
    apart = [
        own - apply("lookup", *axes, data=grid) for own, grid in zip(outputs, grids, strict=True)
    ]
    models, errors = Batched(apart, axes, len(axes), is_sharp=True), np.zeros(len(outputs))
    for chosen in _blocks(math.prod(counts)):
        places = list(zip(knots, np.unravel_index(chosen, counts), strict=True))
        ends = (np.array([own[k + side] for own, k in places]) for side in (0, 1))
        with np.errstate(all="ignore"):
            found = taylor.unpack(
                models(taylor.variables(np, *ends)).swapaxes(0, 1), len(axes)
            ).range
        errors = np.maximum(
            errors, np.where(found.undefined, np.inf, found.magnitude(np)).max(axis=1)
        )
    if not np.all(errors < 1e30):
        raise UnsupportedError("a network may be undefined on the reach")
    return grids, up(1.001 * (errors + 1e-30).astype(np.float32).astype(float))


def _on_a_grid(formula: Formula, knots: list[np.ndarray]) -> np.ndarray:
    points = np.stack(np.meshgrid(*knots, indexing="ij")).reshape(len(knots), -1)
    found = np.hstack(
        [formula.on_host(points[:, chosen]) for chosen in _blocks(points.shape[1], 8)]
    )
    return np.nan_to_num(found, posinf=0, neginf=0).reshape(-1, *map(len, knots))


def _blocks(count: int, smaller: int = 1) -> list[np.ndarray]:
    return np.array_split(np.arange(count), -(-count * smaller // _AT_ONCE))
