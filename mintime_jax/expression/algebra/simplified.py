"""A shorter formula for the same rates.

A physics engine works in the world's frame, so its formula reads places and speeds that cancel.
Enclosures cannot see that, and a grid pays for each such variable.
"""

import functools
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...arithmetic.polynomial import Polynomial, plus, scaled, symbols_in
from ..node import ONE, Node, mul, total
from .reading import Reader
from .symbols import Box, Symbols, within_floats

_NEGLIGIBLE = 1e-12  # of a polynomial's terms; rounded constants leave such traces


class Simplified(NamedTuple):
    rates: list[Node]
    errors: Float[np.ndarray, " n"]  # the true rates are this near them, on the box


def simplified(rates: Sequence[Node], domain: Box) -> Simplified:
    with within_floats():
        reader = Reader(domain, rates)
        found = [_simplified(reader, rate) or (rate, 0.0) for rate in rates]
    return Simplified([rate for rate, _ in found], np.array([error for _, error in found]))


def _simplified(reader: Reader, rate: Node) -> tuple[Node, float] | None:
    """By `|a / b - a' / b'| <= (|a - a'| + |a / b| |b - b'|) / |b'|`."""
    (numerators, denominator, least), symbols = reader.quotients([rate]), reader.symbols
    above, below = symbols.with_double_angles([*numerators, denominator])
    has_root = any(symbols.nodes[i] is None for i in symbols_in([above, below]))
    if (
        has_root
        or rate in reader.doubtful
        or not all(sum(symbols.sizes(p)) < np.inf for p in (above, below))
    ):
        return None
    (top, top_error), (bottom, bottom_error) = (_rounded(symbols, p) for p in (above, below))
    error = 2 * (top_error + sum(symbols.sizes(above)) / least * bottom_error) / least
    return (top / bottom, error) if bottom_error < least / 3 else None


def _rounded(symbols: Symbols, polynomial: Polynomial) -> tuple[Node, float]:
    sizes = dict(zip(polynomial, symbols.sizes(polynomial), strict=True))
    least = _NEGLIGIBLE * sum(sizes.values())
    kept = {m: Fraction(float(c)) for m, c in polynomial.items() if sizes[m] >= least}
    nodes = {i: node for i, node in enumerate(symbols.nodes) if node is not None}
    terms = (
        float(c) * functools.reduce(mul, map(nodes.__getitem__, m), ONE) for m, c in kept.items()
    )
    return total(terms), sum(symbols.sizes(plus(polynomial, scaled(kept, -1))))
