"""The paper's baseline: sums of squares on the polynomial lifting of zermelo, solved by SDPA.

The variables are `(t, x1, x2, cos(pi x2), sin(pi x2), u1, u2)`, each scaled to [-1, 1]. The
bound is as exact as SDPA's tolerance. It comes with no trajectory, and is given its horizon.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import scipy.sparse
import sdpap

from .harness import Row, fresh, timed

Polynomial = dict[tuple[int, ...], float]
HORIZON = 1.261  # the paper's straight-line heuristic
PUBLISHED = {2: 0.533, 4: 1.064, 6: 1.099}


def term(weight: float, *variables: int) -> Polynomial:
    return {tuple(sorted(variables)): weight}


def monomials(variables: int, degree: int) -> list[tuple[int, ...]]:
    return [
        m
        for d in range(degree + 1)
        for m in itertools.combinations_with_replacement(range(variables), d)
    ]


def bound(degree: int) -> Row:
    half, pi = HORIZON / 2, math.pi
    # With t = half (1 + y0), x2 = (y2 - 1) / 2 and sin = (y4 - 1) / 2:
    current = (
        term(-(1 + half) / 4) | term((1 + half) / 4, 4) | term(-half / 4, 0) | term(half / 4, 0, 4)
    )
    rates = [
        term(1 / half),
        term(1, 5) | current,
        term(2, 6),
        term(-pi / 2, 4, 6) | term(pi / 2, 6),
        term(2 * pi, 3, 6),
    ]
    box = [term(1) | term(-1, i, i) for i in range(5)]
    on_path = [term(1), *box, term(1) | term(-1, 5, 5) | term(-1, 6, 6)]
    on_target = [
        term(1),
        *box,
        term(0.05**2 - 0.25) | term(-1, 1, 1) | term(0.5, 2) | term(-0.25, 2, 2),
    ]
    basis = monomials(5, degree - 1)  # so that both identities have the given degree
    rows = {
        key: i
        for i, key in enumerate(
            [(0, m) for m in monomials(7, degree)] + [(1, m) for m in monomials(5, degree)]
        )
    }
    entries: dict[tuple[int, int], float] = defaultdict(float)
    # Identity 0: (sums of squares) - dV/dt along f = 1. Identity 1: (sums of squares) + V = 0.
    for column, monomial in enumerate(basis):
        entries[rows[1, monomial], column] += 1
        for k, variable in enumerate(monomial):
            for factor, weight in rates[variable].items():
                entries[
                    rows[0, tuple(sorted(monomial[:k] + monomial[k + 1 :] + factor))], column
                ] -= weight
    column, sizes = len(basis), []
    for identity, (variables, constraints) in enumerate(((7, on_path), (5, on_target))):
        for i, constraint in enumerate(constraints):
            half_basis = monomials(variables, degree // 2 - (i > 0))
            sizes.append(len(half_basis))
            for a, b in itertools.product(half_basis, repeat=2):
                for factor, weight in constraint.items():
                    entries[rows[identity, tuple(sorted(a + b + factor))], column] += weight
                column += 1
    matrix = scipy.sparse.csc_matrix(
        (list(entries.values()), tuple(zip(*entries, strict=True))), (len(rows), column)
    )
    start, cost, right = [-1, 0, -1, -1, 1], np.zeros((column, 1)), np.eye(len(rows), 1)
    cost[: len(basis), 0] = [-math.prod(start[i] for i in monomial) for monomial in basis]
    cones = sdpap.SymCone(f=len(basis), s=tuple(sizes)), sdpap.SymCone(f=len(rows))
    # No more accuracy than the comparison needs.
    settings = {"print": "no", "epsilonStar": 1e-4, "epsilonDash": 1e-5, "lambdaStar": 10.0}
    result, seconds = timed(lambda: sdpap.solve(matrix, right, cost, *cones, settings))
    return {
        "degree": degree,
        "bound": -float(result[2]["primalObj"]),
        "status": result[2]["phasevalue"],
        "SDP s": seconds,
    }


def table() -> Iterator[Row]:
    for degree, published in PUBLISHED.items():
        yield fresh(bound, degree) | {"paper": str(published)}
