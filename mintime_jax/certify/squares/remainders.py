"""What is no polynomial becomes one, and a bounded rest that acts as one more control."""

import functools
import itertools
from collections.abc import Collection
from fractions import Fraction

import numpy as np

from ...arithmetic.midrad import MidRad
from ...arithmetic.polynomial import Polynomial, Ring, number, plus, scaled, symbol
from ...errors import UnsupportedError
from ...expression.algebra.symbols import FINE_CELLS, Box, cells_of
from ...expression.calculus import variables
from ...expression.enclosure import Enclosure
from ...expression.formula import Formula
from ...expression.node import ONE, Node, mul, total, variable

_DEGREES = (0, 3, 2, 2)  # of the fit, by the number of its variables; with more it is linear
_SAMPLES = 512


def with_remainder(atom: Node, index: int, box: Box, allowed: Collection[int]) -> Polynomial:
    """It equals `atom` on `box`, for some value of the symbol `index` between -1 and 1."""
    read = variables([atom])
    axes = [i for i in sorted(read) if i in allowed and box[0, i] < box[1, i]]
    if not np.isfinite(box[:, sorted(read)]).all():
        raise UnsupportedError("a term that is no polynomial reads a state without a bound")
    degree = _DEGREES[len(axes)] if len(axes) < len(_DEGREES) else 1
    monomials = [
        m for k in range(degree + 1) for m in itertools.combinations_with_replacement(axes, k)
    ]
    centre = {i: float(box[:, i].mean()) for i in axes}
    gain = {i: float(2 / np.ptp(box[:, i])) for i in axes}
    nodes = {i: gain[i] * (variable(i) - centre[i]) for i in axes}
    terms = [functools.reduce(mul, (nodes[i] for i in m), ONE) for m in monomials]
    shares = np.sin(np.random.default_rng(0).uniform(0, np.pi / 2, (box.shape[1], _SAMPLES))) ** 2
    ends = np.nan_to_num(box, posinf=0, neginf=0)[..., None]
    values = Formula.of([atom, *terms]).on_host((1 - shares) * ends[0] + shares * ends[1])
    weights = np.linalg.lstsq(values[1:].T, np.nan_to_num(values[0], posinf=0, neginf=0))[
        0
    ].tolist()
    rest = atom - total(weight * term for weight, term in zip(weights, terms, strict=True))
    lower, upper, _ = Enclosure([rest])(*cells_of(box, read, FINE_CELLS))
    if not np.isfinite([least := lower.min(), most := upper.max()]).all():
        raise UnsupportedError("a term that is no polynomial has no bound")
    left = MidRad.between(least, most)
    shifted = {i: scaled(plus(symbol(i), number(-centre[i])), gain[i]) for i in axes}
    fit = {m: Fraction(w) for m, w in zip(monomials, weights, strict=True) if w}
    return plus(
        Ring({}).substituted(fit, shifted),
        number(float(left.middle)),
        scaled(symbol(index), float(left.radius)),
    )
