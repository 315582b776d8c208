"""Sums of squares that the dynamics keep constant, such as the norm of a quantum state.

    sum of x_i f_i = 0  over some states   gives   sum of x_i**2 = its value at the start

The identity is checked exactly, on the formula multiplied out. A proof may then leave out every
state beyond that sphere.
"""

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ..expression.node import Node, constant, is_finite_constant, ordered, total, variable

_MOST_TERMS = 256  # of one product; a longer one is left as it is, and may hide an invariant

Polynomial = dict[frozenset[tuple[Node, int]], Fraction]


def spheres(dynamics: Sequence[Node], starts: np.ndarray, periodic: Sequence[int]) -> list[Node]:
    """Expressions that are `<= 0` on every path."""
    states = [variable(1 + i) for i in range(len(dynamics))]
    groups: list[tuple[list[int], Polynomial]] = []
    for i, power in enumerate(_expanded([x * f for x, f in zip(states, dynamics, strict=True)])):
        if power and i not in periodic:
            members = [i]
            for group in [group for group in groups if group[1].keys() & power.keys()]:
                groups.remove(group)
                members, power = group[0] + members, _sum(group[1], power)
            groups.append((members, power))
    furthest = [constant(size) for size in abs(starts).max(axis=0)]
    return [
        total(states[i] * states[i] - furthest[i] * furthest[i] for i in members)
        for members, power in groups
        if not power
    ]


def _expanded(outputs: list[Node]) -> list[Polynomial]:
    """In the variables, and in whatever is no sum or product of them."""
    known: dict[Node, Polynomial] = {}
    for node in ordered(outputs):
        parts = [known[arg] for arg in node.args]
        if is_finite_constant(node):
            known[node] = {frozenset(): Fraction(node.data)} if node.data else {}
        elif node.op == "add":
            known[node] = _sum(*parts)
        elif node.op in ("mul", "square") and len(parts[0]) * len(parts[-1]) <= _MOST_TERMS:
            known[node] = _product(parts[0], parts[-1])
        else:
            known[node] = {frozenset([(node, 1)]): Fraction(1)}
    return [known[node] for node in outputs]


def _sum(a: Polynomial, b: Polynomial) -> Polynomial:
    sums = {term: a.get(term, Fraction(0)) + b.get(term, 0) for term in a | b}
    return {term: factor for term, factor in sums.items() if factor}


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for left, first in a.items():
        for right, second in b.items():
            term = frozenset((Counter(dict(left)) + Counter(dict(right))).items())
            result[term] = result.get(term, Fraction(0)) + first * second
    return _sum(result, {})
