"""A value function's basis as plain data, for files. Nothing read back is taken on trust."""

import math
from typing import Any

import numpy as np

from .. import limits
from ..arithmetic.operations import INCREASING
from ..expression.formula import Formula, from_steps
from .affine import AffineBasis, basis_on
from .axis import POLYNOMIAL, SPLINE, Axis, make_axis
from .function import ValueFunction

_ARITY = {"variable": 0, "constant": 0, "parameter": 0, "add": 2, "mul": 2, "max": 2}
_ARITY |= dict.fromkeys([*INCREASING, "square", "reciprocal", "abs", "sin", "cos"], 1)
_LARGEST = 2**22  # functions
_MOST_CELLS = 2**16


def encode_value(value: ValueFunction) -> dict[str, Any]:
    axes = [
        {"kind": a.kind, "degree": a.degree, "breaks": a.breaks.tolist()} for a in value.basis.axes
    ]
    if value.features is None:
        return {"axes": axes, "features": None}
    plain = Formula.of(value.features.expressions())
    features = {
        "steps": plain.steps,
        "constants": plain.constants.tolist(),
        "outputs": plain.outputs,
    }
    return {"axes": axes, "features": features}


def decode_value(data: dict[str, Any], coefficients: np.ndarray, states: int) -> ValueFunction:
    axes = data["axes"]
    _require(
        len(axes) == 1 + states <= 2 + limits.LINEAR_STATES, "the basis does not match the states"
    )
    decoded = tuple(map(decode_axis, axes))
    size = math.prod(axis.size for axis in decoded if axis.kind in SPLINE)
    degrees = [axis.degree for axis in decoded if axis.kind in POLYNOMIAL]
    _require(len(set(degrees)) <= 1, "the polynomial axes differ in degree")
    size *= math.comb(len(degrees) + max(degrees, default=0), len(degrees))
    _require(size <= _LARGEST, f"the basis is oversized, with {size:,} functions")
    basis = basis_on(decoded)
    is_affine = axes[0]["kind"] == "spline" and degrees == [1] * states
    _require(is_affine or not isinstance(basis, AffineBasis), "it is not affine")
    features = None
    if data["features"] is not None:
        for op, arguments, datum in data["features"]["steps"]:
            _require(_ARITY.get(op) == len(arguments), f"a feature has the operation {op!r}")
            _require(
                op != "variable" or datum in range(1 + states), "a feature has an unknown variable"
            )
            _require(op != "power" or 0 < datum < np.inf, "a feature has an unknown power")
        features = Formula.of(from_steps(**data["features"]), differentiable=True)
        size += len(features.outputs)
    _require(coefficients.shape == (size,), "the coefficients do not match the basis")
    return ValueFunction(basis, coefficients, features)


def decode_axis(data: dict[str, Any]) -> Axis:
    kind, degree, steps = data["kind"], data["degree"], np.diff(np.array(data["breaks"], float))
    _require(isinstance(degree, int) and 1 <= degree <= limits.DEGREE, "a degree is out of range")
    is_rising = steps.ndim == 1 and len(steps) and np.all((steps > 0) & (steps < np.inf))
    _require(is_rising, "breaks must rise")
    _require(
        len(steps) <= _MOST_CELLS, f"the basis is oversized, with {len(steps):,} cells on an axis"
    )
    _require(
        kind in SPLINE or (kind in POLYNOMIAL and len(steps) == 1), f"no axis is of kind {kind!r}"
    )
    _require(kind != "periodic" or len(steps) > degree, "a periodic axis has too few cells")
    return make_axis(**data)


def _require(condition: Any, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)
