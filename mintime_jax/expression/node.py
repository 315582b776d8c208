"""Scalar expressions, shared wherever they are equal.

An expression denotes a function over the reals. Simplifications are therefore exact: two
constants are folded only when the result needs no rounding. Truth values are 0 and 1.

| Operation | Meaning |
| --- | --- |
| `variable`, `constant` | `data` is the index or the value |
| `ratio` | a number that no float holds; `data` is its numerator and its denominator |
| `add`, `mul`, `max` | two arguments |
| `dot` | a long sum of its arguments times known weights, which `data` holds as bytes |
| `select` | `(condition, if true, if false)` |
| `positive`, `nonnegative`, `zero`, `isnan` | tests; all but the last are false on NaN |
| `power` | the constant non-integer exponent is `data` |
| `lookup`, `slope` | a `Grid`'s value, and its derivative along an axis |
| `call` | an output of a `Callee`; `data` is that, and the number of the output |
| `opaque` | something the walk cannot express; `data[0]` says what and where |
| others | the elementary function of that name |
"""

import functools
import math
import weakref
from collections.abc import Hashable, Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ..arithmetic.operations import TESTS
from ..runtime.deadline import look
from ..runtime.portable import portable

_LONGEST_SUM = 8  # of products, that is written out


class Node:
    """One operation on earlier nodes. Equal expressions are the same object."""

    __slots__ = ("__weakref__", "args", "data", "op")

    def __init__(self, op: str, args: tuple["Node", ...], data: Any) -> None:
        self.op, self.args, self.data = op, args, data

    def __add__(self, other: "Node | float") -> "Node":
        return add(self, lift(other))

    def __mul__(self, other: "Node | float") -> "Node":
        return mul(self, lift(other))

    def __neg__(self) -> "Node":
        return mul(constant(-1.0), self)

    def __sub__(self, other: "Node | float") -> "Node":
        return add(self, -lift(other))

    def __rsub__(self, other: float) -> "Node":
        return add(lift(other), -self)

    def __truediv__(self, other: "Node | float") -> "Node":
        return mul(self, apply("reciprocal", lift(other)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _make, (self.op, self.args, self.data)

    __radd__ = __add__
    __rmul__ = __mul__


_interned: weakref.WeakValueDictionary[Hashable, Node] = weakref.WeakValueDictionary()


@portable
def _make(op: str, args: tuple[Node, ...] = (), data: Any = None) -> Node:
    key = (op, tuple(map(id, args)), data.hex() if op == "constant" else data)
    return _interned.setdefault(key, Node(op, args, data))


def constant(value: float) -> Node:
    return _make("constant", data=float(value) + 0.0)


def variable(index: int) -> Node:
    return _make("variable", data=index)


def lift(value: "Node | float") -> Node:
    return value if isinstance(value, Node) else constant(value)


ZERO, ONE, MINUS_ONE = constant(0.0), constant(1.0), constant(-1.0)


def is_finite_constant(node: Node) -> bool:
    return node.op == "constant" and math.isfinite(node.data)


def _if_exact(value: Fraction) -> Node | None:
    return constant(float(value)) if abs(value) < 1e300 and float(value) == value else None


def ratio(value: Fraction) -> Node:
    return _if_exact(value) or _make("ratio", data=value.as_integer_ratio())


def nearest_float(node: Node) -> float:
    """Of a `constant` or a `ratio`."""
    return node.data if node.op == "constant" else node.data[0] / node.data[1]


def add(a: Node, b: Node) -> Node:
    if b.op == "constant":
        a, b = b, a
    if a is ZERO or b is ZERO:
        return b if a is ZERO else a
    if a.op == b.op == "constant" and not (math.isfinite(a.data) and math.isfinite(b.data)):
        return constant(a.data + b.data)
    if is_finite_constant(a) and is_finite_constant(b):
        return _if_exact(Fraction(a.data) + Fraction(b.data)) or _make("add", (a, b))
    return _make("add", (a, b))


def mul(a: Node, b: Node) -> Node:
    """The product, with a constant factor first."""
    if b.op == "constant":
        a, b = b, a
    if a is ZERO or b is ZERO:
        return ZERO
    if a is ONE or b is ONE:
        return b if a is ONE else a
    if a.op == b.op == "constant":
        if not (math.isfinite(a.data) and math.isfinite(b.data)):
            return constant(a.data * b.data)
        return _if_exact(Fraction(a.data) * Fraction(b.data)) or _make("mul", (a, b))
    if a is MINUS_ONE and b.op == "mul" and b.args[0].op == "constant" and b.args[0] is not ZERO:
        return mul(constant(-b.args[0].data), b.args[1])
    return _make("square", (a,)) if a is b else _make("mul", (a, b))


def vanishing(a: Node) -> Node:
    """`0 * a` as floats have it: NaN where `a` is not finite. `mul` would drop that."""
    return constant(0 * a.data) if a.op == "constant" else _make("mul", (ZERO, a))


def maximum(a: Node, b: Node) -> Node:
    if a.op == b.op == "constant":
        return a if a.data >= b.data or math.isnan(a.data) else b
    for this, other in ((a, b), (b, a)):
        if this is other or (this.op == "constant" and this.data == -math.inf):
            return other
    return _make("max", (a, b))


def minimum(a: Node, b: Node) -> Node:
    return -maximum(-a, -b)


def select(condition: Node, if_true: Node, if_false: Node) -> Node:
    if condition.op == "constant":
        return if_true if condition.data > 0.5 else if_false
    return if_true if if_true is if_false else _make("select", (condition, if_true, if_false))


def apply(op: str, *args: Node, data: Any = None) -> Node:
    """Any operation by name, simplified where that is exact."""
    if op in _BUILDERS:
        return _BUILDERS[op](*args)
    if op == "square":
        return mul(args[0], args[0])
    if op in TESTS and args[0].op == "select":
        condition, *branches = args[0].args
        if all(branch.op == "constant" for branch in branches):
            return select(condition, *(apply(op, branch) for branch in branches))
    if len(args) == 1 and args[0].op == "constant":
        value = args[0].data
        if op in TESTS:
            outcomes = (value > 0, value >= 0, value == 0, math.isnan(value))
            return constant(outcomes[TESTS.index(op)])
        if op == "abs":
            return constant(abs(value))
        if op == "reciprocal" and math.isinf(value):
            return ZERO
        if op == "reciprocal" and math.isfinite(value) and value != 0:
            return _if_exact(1 / Fraction(value)) or _make(op, args)
    return _make(op, args, data)


_BUILDERS: dict[str, Any] = {"add": add, "mul": mul, "max": maximum, "select": select}


def total(terms: Iterable[Node]) -> Node:
    return functools.reduce(add, terms, ZERO)


def dot(left: Iterable[Node], right: Iterable["Node | float"]) -> Node:
    return total(a * b for a, b in zip(left, right, strict=True))


def combination(weights: np.ndarray, terms: Iterable[Node]) -> Node:
    """`weights . terms`, as one node if it is long."""
    if len(weights) <= _LONGEST_SUM:
        return dot(terms, weights.tolist())
    return _make("dot", tuple(terms), np.asarray(weights, float).tobytes())


def weights_of(node: Node) -> np.ndarray:
    return np.frombuffer(node.data)


def operations(outputs: Iterable[Node]) -> int:
    """The length of a formula, with its long sums and its calls written out."""
    nodes = ordered(outputs)
    calls = {(node.data[0], node.args) for node in nodes if node.op == "call"}
    own = sum(2 * len(node.args) if node.op == "dot" else 1 for node in nodes)
    return own + sum(callee.operations for callee, _ in calls)


def norm(terms: Sequence[Node]) -> Node:
    terms = [term for term in terms if term is not ZERO] or [ZERO]
    return apply("abs", terms[0]) if len(terms) == 1 else apply("sqrt", dot(terms, terms))


def ordered(outputs: Iterable[Node]) -> list[Node]:
    """Every node that `outputs` depend on, arguments first."""
    look()
    done: dict[Node, None] = {}
    stack = list(outputs)[::-1]
    while stack:
        node = stack[-1]
        missing = [] if node in done else [arg for arg in node.args if arg not in done]
        if missing:
            stack.extend(missing[::-1])
        else:
            done[stack.pop()] = None
    return list(done)
