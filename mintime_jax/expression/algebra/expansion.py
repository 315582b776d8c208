"""The polynomial parts of a long formula, multiplied out. The function is exactly the same.

A physics engine chains rotations in the world's frame, and most of that cancels. What is left of
an arm's mass matrix and forces is a few terms in the sines and cosines of its angles.
"""

import collections
import functools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ...arithmetic.polynomial import Polynomial, symbols_in, without
from ...errors import UnsupportedError
from ..calculus import substitute, variables
from ..node import Node, operations, ordered, ratio, total
from .reading import Reader, Term
from .symbols import within_floats

_LENGTHS = range(400, 10_000)  # of the formulas that are worth a try
_BUDGET = 4e5  # products of two terms: about two seconds
_SHORTER = 0.8
_CLOSED = ("variable", "constant", "ratio", "add", "mul", "square", "dot", "sin", "cos")


def expanded(outputs: Sequence[Node]) -> list[Node]:
    """They stay as they are unless that makes them shorter."""
    nodes = ordered(outputs)
    if operations(outputs) not in _LENGTHS or not any(node.op == "sin" for node in nodes):
        return list(outputs)
    return list(_expanded(tuple(outputs)))


@functools.lru_cache(4)  # a problem is built when it is stated, and again for each solve
def _expanded(outputs: tuple[Node, ...]) -> Sequence[Node]:
    try:
        with within_floats():
            shorter = substitute(outputs, _polynomials(outputs), keep_nan=True)
    except UnsupportedError:
        return outputs
    return shorter if operations(shorter) < _SHORTER * operations(outputs) else outputs


def _polynomials(outputs: Sequence[Node]) -> dict[Node, Node]:
    """For each polynomial that is an output, or that something other than a polynomial reads."""
    anywhere = np.outer([-np.inf, np.inf], np.ones(max(variables(outputs)) + 1))
    reader, terms, nodes = Reader(anywhere, outputs), dict[Node, Term](), ordered(outputs)
    symbols, reader.ring.budget = reader.symbols, _BUDGET
    for node in nodes:
        is_decided = node.op == "select" and _is_a_number(terms.get(node.args[0]))
        is_fixed = all(_is_a_number(terms.get(arg)) for arg in node.args)
        if is_decided or is_fixed or (node.op in _CLOSED and all(map(terms.get, node.args))):
            term = reader(node)
            is_plain = not symbols_in([term.polynomial]) & {*symbols.atoms, *symbols.roots}
            if is_plain and node not in reader.doubtful and _has_only_numbers(term):
                terms[node] = term
    read = [*outputs, *(arg for node in nodes if node not in terms for arg in node.args)]
    ends = [node for node in dict.fromkeys(read) if node in terms and not terms[node].halves]
    found = symbols.with_double_angles([terms[node].polynomial for node in ends])
    return {node: _horner(own, symbols.nodes) for node, own in zip(ends, found, strict=True)}


def _has_only_numbers(term: Term) -> bool:
    return not any(any(dict(factor)) for factor in term.halves)


def _is_a_number(term: Term | None) -> bool:
    return term is not None and not any(term.polynomial)


def _horner(polynomial: Polynomial, symbols: Sequence[Node | None]) -> Node:
    """The symbol that most terms hold is taken out first."""
    parts = []
    while counts := collections.Counter(i for monomial in polynomial for i in set(monomial)):
        index = max(sorted(counts), key=counts.__getitem__)
        inner = {without(m, index): c for m, c in polynomial.items() if index in m}
        parts.append(_horner(inner, symbols) * (symbols[index] or np.nan))
        polynomial = {m: c for m, c in polynomial.items() if index not in m}
    return total([*parts, ratio(polynomial.get((), Fraction(0)))])
