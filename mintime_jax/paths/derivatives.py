"""Exact, sparse derivatives of a formula, by CasADi's virtual machine. Nothing is compiled.

A table is read on the host, and enters as its tangent plane at each point. A call likewise enters
as its quadratic.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ..expression.calculus import derivative, substitute
from ..expression.call import calls_in
from ..expression.formula import Formula
from ..expression.node import ZERO, Node, apply, nearest_float, ordered, variable, weights_of
from ..runtime.deadline import look
from ..runtime.kernel import library

Points = Float[np.ndarray, "inputs points"]

_PER_WORK = 5  # instructions, for each of a callee's and each pair of its inputs


class Derivatives:
    """Entry `k` of the Jacobian is that of output `entries[0, k]` in input `entries[1, k]`. Those
    of the Hessian's upper triangle are at `pairs`. At a kink they are one-sided, or not finite.
    """

    def __init__(self, outputs: Sequence[Node], inputs: int) -> None:
        casadi, nodes = library("casadi"), ordered(outputs)
        planes = [part for node in nodes for part in _expansion(node)]
        self._planes = Formula.of([part for node in nodes for part in _expansion(node, order=1)])
        self._quadratics = Formula.of(planes)
        self._calls = sum(callee.work * len(args) ** 2 for callee, args in calls_in(outputs))
        point, plane, weights = (
            casadi.SX.sym("z", count) for count in (inputs, len(planes), len(outputs))
        )
        values = _translated(nodes, point, plane)
        function = casadi.vertcat(*(values[node] for node in outputs), casadi.SX(0, 1))
        jacobian = casadi.jacobian(function, point)
        hessian = casadi.triu(casadi.hessian(casadi.dot(weights, function), point)[0])
        self.entries, self.pairs = (
            np.array(matrix.sparsity().get_triplet(), int) for matrix in (jacobian, hessian)
        )
        self._first = _Mapped(casadi.vertcat(point, plane), jacobian)
        self._second = _Mapped(casadi.vertcat(point, plane, weights), hessian)

    @property
    def work(self) -> int:
        """The operations for both matrices at one point."""
        own = self._first.function.n_instructions() + self._second.function.n_instructions()
        return int(own) + _PER_WORK * self._calls

    def jacobian(self, points: Points) -> Float[np.ndarray, "entries points"]:
        return self._first(points, self._planes.on_host(points))

    def hessian(self, points: Points, weights: np.ndarray) -> Float[np.ndarray, "pairs points"]:
        """Of the outputs' sum with these weights."""
        return self._second(points, self._quadratics.on_host(points), weights)


class _Mapped:
    def __init__(self, inputs: Any, matrix: Any) -> None:
        casadi = library("casadi")
        entries = casadi.vertcat(*matrix.nonzeros(), casadi.SX(0, 1))
        self.function, self.count = casadi.Function("f", [inputs], [entries]), matrix.nnz()
        self.over = functools.lru_cache(4)(self.function.map)

    def __call__(self, *parts: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(np.vstack(parts).T)
        results = np.zeros((len(rows), self.count))
        if results.size:
            look()
            buffer, run = self.over(len(rows)).buffer()
            buffer.set_arg(0, rows.data)
            buffer.set_res(0, results.data)
            run()
        return results.T


def _expansion(node: Node, order: int = 2) -> list[Node]:
    """Its value; for each input the coordinate and the slope; and any second derivatives."""
    if node.op not in ("lookup", "call"):
        return []
    count, bends = len(node.args), []
    if node.op == "lookup":
        slopes = [apply("slope", *node.args, data=(node.data, i)) for i in range(count)]
    else:
        names = [variable(i) for i in range(count)]
        first = node.data[0].partials(names)[node.data[1]].tolist()
        second = [own for i in range(count) for own in derivative(first[i:], i)]
        found = substitute([*first, *second], dict(zip(names, node.args, strict=True)))
        slopes, bends = found[:count], found[count:] if order > 1 else [ZERO] * len(second)
    return [node, *(part for pair in zip(node.args, slopes, strict=True) for part in pair), *bends]


def _translated(nodes: list[Node], point: Any, plane: Any) -> dict[Node, Any]:
    casadi, values = library("casadi"), dict[Node, Any]()
    known, stacked = (plane[i] for i in range(plane.numel())), dict[tuple[Node, ...], Any]()
    for node in nodes:
        args = [values[arg] for arg in node.args]
        if node.op == "variable":
            values[node] = point[node.data]
        elif node.op in ("constant", "ratio"):
            values[node] = casadi.SX(nearest_float(node))
        elif node.op == "dot":
            if node.args not in stacked:
                stacked[node.args] = casadi.vertcat(*args)
            values[node] = casadi.dot(casadi.SX(casadi.DM(weights_of(node))), stacked[node.args])
        elif node.op in ("lookup", "call"):
            value, moves = next(known), []
            for arg in args:
                moves.append(arg - next(known))
                value += moves[-1] * next(known)
            for i, j in zip(*np.triu_indices(len(args) * (node.op == "call")), strict=True):
                value += moves[i] * moves[j] * next(known) / (1 + (i == j))
            values[node] = value
        else:
            values[node] = _operation(node, *args)
    return values


def _operation(node: Node, a: Any, b: Any = None, c: Any = None) -> Any:
    casadi = library("casadi")
    match node.op:
        case "add":
            return a + b
        case "mul":
            return a * b
        case "max":
            return casadi.fmax(a, b)
        case "select":
            return casadi.if_else(a > 0.5, b, c)
        case "positive":
            return a > 0
        case "nonnegative":
            return a >= 0
        case "zero":
            return casadi.eq(a, 0)
        case "isnan":
            return casadi.SX(0)  # where it is not, differences take over
        case "square":
            return a * a
        case "reciprocal":
            return 1 / a
        case "power":
            return a**node.data
        case "abs":
            return casadi.fabs(a)
    return getattr(casadi, node.op)(a)
