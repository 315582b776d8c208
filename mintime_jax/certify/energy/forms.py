"""The search for positive quadratic forms whose rates have no cubic terms. No proof trusts it.

The cubic terms are those of Coriolis forces and of rotations, which do no work. The coefficients
may depend on angles, as those of a mass matrix do.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...arithmetic.polynomial import Monomial, Polynomial, joined
from ...expression.algebra.symbols import Symbols
from ...model.structure import components

_DEGREES = range(5)  # of the coefficients
_MOST_MONOMIALS = 400
_SAMPLES = 64
_PROJECTIONS = 200
_NULL = 1e-9
_GRID = 2**26  # coefficients are rounded, so that other machines find the same


class Variables(NamedTuple):
    sizes: Mapping[int, float]  # of the states that a form is quadratic in
    angular: list[int]  # the symbols of its coefficients
    controls: set[int]


def energies(
    symbols: Symbols, rates: Mapping[int, Polynomial], known: Variables
) -> Iterator[Polynomial]:
    """No two share a state."""
    states = sorted(known.sizes)
    for degree in _DEGREES[: None if known.angular else 1]:
        pairs = list(itertools.combinations_with_replacement(states, 2))
        factors = [
            m
            for d in range(degree + 1)
            for m in itertools.combinations_with_replacement(known.angular, d)
            if symbols.ring.reduced(m).keys() == {m}
        ]
        if not 0 < len(pairs) * len(factors) <= _MOST_MONOMIALS:
            return
        monomials: list[tuple[Monomial, Monomial]] = [
            (pair, factor) for pair in pairs for factor in factors
        ]
        null = _without_cubic_terms(symbols, rates, known, monomials)
        ties = np.argwhere(abs(null @ null.T) > _NULL).tolist()
        for group in components([{*monomials[a][0], *monomials[b][0]} for a, b in ties]):
            own = np.array([group.issuperset(pair) for pair, _ in monomials])
            chosen = list(itertools.compress(monomials, own))
            if len(group) > 1 and (form := _positive(symbols, known, chosen, null[own])):
                states = [i for i in states if i not in group]
                yield form


def _without_cubic_terms(
    symbols: Symbols,
    rates: Mapping[int, Polynomial],
    known: Variables,
    monomials: list[tuple[Monomial, Monomial]],
) -> np.ndarray:
    """An orthonormal basis, for states that are in their sizes. A control counts as one of them."""
    fast, others = {*known.sizes, *known.controls}, {*symbols.roots, *symbols.atoms}
    columns = []
    for pair, factor in monomials:
        rate = symbols.ring.along({joined(pair, factor): Fraction(1)}, rates)
        size = math.prod(known.sizes[i] for i in pair)
        is_cubic = (sum(i in fast for i in m) == 3 and others.isdisjoint(m) for m in rate)
        columns.append({m: float(rate[m]) / size for m in itertools.compress(rate, is_cubic)})
    terms = sorted(set().union(*columns))
    matrix = np.array(
        [[column.get(m, 0) for column in columns] for m in terms] or [[0] * len(columns)]
    )
    return scipy.linalg.null_space(
        matrix / (abs(matrix).max(axis=1, keepdims=True) + 1e-300), _NULL
    )


def _positive(
    symbols: Symbols, known: Variables, monomials: list[tuple[Monomial, Monomial]], null: np.ndarray
) -> Polynomial | None:
    """By projections between that span and the matrices that are at least the identity."""
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (len(symbols.circles), _SAMPLES))
    values = dict[int, np.ndarray]()
    for circle, angle in zip(symbols.circles, angles, strict=True):
        values |= {circle.cosine: np.cos(angle), circle.sine: np.sin(angle)}
    states = sorted({i for pair, _ in monomials for i in pair})
    parts = np.zeros((_SAMPLES, len(states), len(states), len(monomials)))
    for k, (pair, factor) in enumerate(monomials):
        a, b = map(states.index, pair)
        parts[:, a, b, k] = math.prod(values[i] for i in factor) / 2
    parts = (parts + parts.swapaxes(1, 2)) @ null
    inverse = np.linalg.pinv(parts.reshape(-1, null.shape[1]), _NULL)
    wanted = np.tile(np.eye(len(states)), (_SAMPLES, 1, 1))
    for _ in range(_PROJECTIONS):
        weights = inverse @ wanted.ravel()
        levels, axes = np.linalg.eigh(parts @ weights)
        if levels.min() > 0.5:
            break
        wanted = axes * np.maximum(levels, 1)[:, None] @ axes.mT
    if not levels.min() > _NULL * levels.max():
        return None
    rounded = (Fraction(round(c * _GRID), _GRID) for c in (null @ weights).tolist())
    return {
        joined(pair, factor): c / math.prod(Fraction(known.sizes[i]) for i in pair)
        for (pair, factor), c in zip(monomials, rounded, strict=True)
        if c
    }
