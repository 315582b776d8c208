"""Bounds on expressions over boxes, computed on the host with nothing to compile."""

import collections
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arithmetic import interval, tables
from ..arithmetic.interval import Interval
from ..arithmetic.tables import Sharp
from ..runtime.deadline import watched
from . import vectors
from .calculus import require_expressed
from .call import Callee
from .node import Node, nearest_float, ordered, weights_of

_RULES: dict[str, Any] = {
    "add": interval.add,
    "mul": interval.mul,
    "max": interval.maximum,
    "select": interval.select,
}
_MANY_VARIABLES = 34  # with more, operations of one kind and depth are done together
_LONG, _FEW_BOXES = 400, 256  # likewise, as the calls into NumPy would take most of the time


class Enclosure:
    """With `is_sharp`, its tables are `Sharp`."""

    def __init__(self, outputs: Sequence[Node], *, is_sharp: bool = False) -> None:
        require_expressed(outputs)
        self._outputs, self._nodes, self._is_sharp = outputs, ordered(outputs), is_sharp
        self._has_sums = any(node.op == "dot" for node in self._nodes)

    def __call__(self, lower: np.ndarray, upper: np.ndarray) -> Interval:
        """Boxes of shape `(variables, count)` give bounds of shape `(outputs, count)`."""
        shape = (len(self._outputs), *lower.shape[1:])
        is_long = len(self._nodes) > _LONG and math.prod(shape[1:]) <= _FEW_BOXES
        is_long &= not self._is_sharp  # in layers, tables are not
        if len(lower) > _MANY_VARIABLES or self._has_sums or is_long:
            flat = (end.reshape(len(end), math.prod(shape[1:])) for end in (lower, upper))
            return Interval(*(field.reshape(shape) for field in self._in_layers(*flat)))
        result = Interval(np.empty(shape), np.empty(shape), np.empty(shape, bool))
        for i, bounds in enumerate(self.each(lower, upper)):
            result.lower[i], result.upper[i], result.undefined[i] = bounds
        return result

    def each(self, lower: Any, upper: Any) -> list[Interval]:
        """One interval per output. The arguments are indexed by the number of a variable."""
        known: dict[Node, Interval] = {}
        called: dict[Any, Interval] = {}
        with np.errstate(all="ignore"):
            for node in watched(self._nodes):
                if node.op == "variable":
                    known[node] = Interval(lower[node.data], upper[node.data], np.False_)
                elif node.op == "constant":
                    known[node] = _constant(node.data)
                elif node.op == "ratio":
                    known[node] = Interval.rounded(np.float64(nearest_float(node)))
                elif node.op in vectors.OPERATIONS:
                    known[node] = _on_vectors(node, [known[a] for a in node.args], lower.shape[1:])
                else:
                    known[node] = self._operate(node, [known[arg] for arg in node.args], called)
        return [known[node] for node in self._outputs]

    def _operate(self, node: Node, args: list[Interval], called: dict[Any, Interval]) -> Interval:
        if node.op == "call":
            if (key := (node.data[0], node.args)) not in called:
                called[key] = _called(node.data[0], args)
            return Interval(*(field[node.data[1]] for field in called[key]))
        if node.op in ("lookup", "slope"):
            grid = node.data if node.op == "lookup" else node.data[0]
            is_sharp = self._is_sharp and any(np.ndim(arg.lower) == 1 for arg in args)
            ranges = Sharp(*grid.ranges) if is_sharp else grid.ranges
            if node.op == "slope":
                return tables.slope(ranges, node.data[1], args)
            return tables.lookup(np, ranges, args).range
        if node.op in _RULES:
            return _RULES[node.op](np, *args)
        return interval.unary(np, node.op, args[0], node.data)

    def _in_layers(self, lower: np.ndarray, upper: np.ndarray) -> Interval:
        shape, (layers, outputs) = (len(self._nodes), lower.shape[1]), self._layers
        known = Interval(np.empty(shape), np.empty(shape), np.empty(shape, bool))
        with np.errstate(all="ignore"):
            for node, rows, sources, data in watched(layers):
                args = [Interval(*(field[source] for field in known)) for source in sources]
                if node.op == "variable":
                    found = Interval(lower[data], upper[data], False)
                elif node.op == "constant":
                    found = interval.point(np, data[:, None])
                elif node.op == "ratio":
                    found = Interval.rounded(data[:, None])
                else:
                    found = (
                        interval.product(np, data, args[0])
                        if node.op == "dot"
                        else self._operate(node, args, {})
                    )
                known.lower[rows], known.upper[rows], known.undefined[rows] = found
        return Interval(*(field[outputs] for field in known))

    @functools.cached_property
    def _layers(self) -> tuple[list[tuple[Node, np.ndarray, np.ndarray, np.ndarray]], np.ndarray]:
        """For each: one of its nodes, their rows, those of their arguments, and their numbers."""
        row = {node: i for i, node in enumerate(self._nodes)}
        depth: dict[Node, int] = {}
        groups = collections.defaultdict(list)
        for node in self._nodes:
            depth[node] = 1 + max((depth[arg] for arg in node.args), default=0)
            shared = node.args if node.op == "dot" else node.data if node.args else None
            groups[depth[node], node.op, shared].append(node)
        layers = []
        for _, nodes in sorted(groups.items(), key=lambda group: group[0][0]):
            if (first := nodes[0]).op == "dot":
                sources, data = np.array([[row[a] for a in first.args]]), map(weights_of, nodes)
            else:
                sources = np.array([[row[a] for a in node.args] for node in nodes], int).T
                data = (_number(node) for node in nodes if not node.args)  # type: ignore[assignment]
            layers.append((first, np.array([row[n] for n in nodes]), sources, np.array(list(data))))
        return layers, np.array([row[node] for node in self._outputs], int)


def _number(leaf: Node) -> float:
    return leaf.data if leaf.op == "variable" else nearest_float(leaf)


def _called(callee: Callee, args: list[Interval]) -> Interval:
    shape = np.broadcast_shapes(*(np.shape(field) for arg in args for field in arg))
    fields = (vectors.moved(np, "stack", own, None, shape) for own in zip(*args, strict=True))
    found = callee.intervals(Interval(*(field.reshape(len(args), -1) for field in fields)))
    return Interval(*(field.reshape(callee.size, *shape) for field in found))


def _on_vectors(node: Node, args: list[Interval], shape: tuple[int, ...]) -> Interval:
    if node.op == "vector":
        return interval.point(np, node.data.array)
    if node.op == "matrix":
        whole = (node.data.array.shape[1], *shape)
        terms = Interval(*(np.broadcast_to(field, whole) for field in args[0]))
        return interval.product(np, node.data.array, terms)
    fields = zip(*args, strict=True)
    return Interval(*(vectors.moved(np, node.op, own, node.data, shape) for own in fields))


@functools.lru_cache(maxsize=4096)
def _constant(value: float) -> Interval:
    return Interval(*(end[()] for end in interval.point(np, np.float64(value))))
