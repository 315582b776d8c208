"""Substitution, derivatives and structure of expressions."""

import functools
import hashlib
import math
from collections.abc import Collection, Mapping, Sequence

from ..arithmetic.operations import TESTS
from ..errors import UnsupportedError
from . import vectors
from .call import calls_in
from .node import (
    ONE,
    ZERO,
    Node,
    apply,
    combination,
    constant,
    dot,
    ordered,
    select,
    total,
    weights_of,
)
from .special import product


def substitute(
    outputs: Sequence[Node], replacements: Mapping[Node, Node], *, keep_nan: bool = False
) -> list[Node]:
    """A factor of zero removes its partner, unless a test or the caller could tell a NaN."""
    new: dict[Node, Node] = {}
    nodes = ordered(outputs)
    tested = set(ordered(node for node in nodes if node.op in TESTS))
    for node in nodes:
        if node in replacements or not node.args:
            new[node] = replacements.get(node, node)
        elif node.op == "mul" and (keep_nan or node in tested):
            new[node] = product(*(new[arg] for arg in node.args))
        else:
            new[node] = apply(node.op, *(new[arg] for arg in node.args), data=node.data)
    return [new[node] for node in outputs]


def written_out(outputs: Sequence[Node]) -> list[Node]:
    """The same functions without `dot` nodes."""
    new: dict[Node, Node] = {}
    for node in ordered(outputs):
        args = tuple(new[arg] for arg in node.args)
        if node.op == "dot":
            new[node] = dot(args, weights_of(node).tolist())
        elif node.op == "mul" and args != node.args:
            new[node] = product(*args)
        else:
            new[node] = node if args == node.args else apply(node.op, *args, data=node.data)
    return [new[node] for node in outputs]


def inlined(outputs: Sequence[Node]) -> list[Node]:
    """The same functions without calls."""
    while calls := calls_in(outputs):
        callee, args = calls[0]
        scalars = dict(zip(callee(*args), callee.inlined(args), strict=True))
        outputs = substitute(outputs, scalars, keep_nan=True)
    return list(outputs)


def digest_of(outputs: Sequence[Node]) -> str:
    """Of a formula without tables. It is equal only for equal ones."""
    place = {node: i for i, node in enumerate(ordered(outputs))}
    steps = [(node.op, [place[arg] for arg in node.args], node.data) for node in place]
    return hashlib.sha256(repr((steps, [place[node] for node in outputs])).encode()).hexdigest()


def comparisons(outputs: Sequence[Node]) -> list[Node]:
    """The tests of a sign that they hold, at which they may jump."""
    return [node for node in ordered(outputs) if node.op in ("positive", "nonnegative")]


def variables(outputs: Sequence[Node]) -> set[int]:
    """Indices of the variables that `outputs` depend on."""
    return {node.data for node in ordered(outputs) if node.op == "variable"}


def inputs_read(outputs: Sequence[Node]) -> list[set[int]]:
    """The entries of `(x, u)` that each depends on, in one pass."""
    bits: dict[Node, int] = {}
    for node in ordered(outputs):
        own = (1 << node.data) >> 1 if node.op == "variable" else 0
        bits[node] = functools.reduce(int.__or__, (bits[arg] for arg in node.args), own)
    return [{i for i in range(bits[row].bit_length()) if bits[row] >> i & 1} for row in outputs]


def is_expressed(outputs: Sequence[Node]) -> bool:
    return all(node.op != "opaque" for node in ordered(outputs))


def require_expressed(outputs: Sequence[Node]) -> None:
    for node in ordered(outputs):
        if node.op == "opaque":
            raise UnsupportedError(node.data[0])


def is_affine(outputs: Sequence[Node], indices: Collection[int]) -> bool:
    """Whether `outputs` are jointly affine in these variables, whatever the others are."""
    degree: dict[Node, int] = {}
    for node in ordered(outputs):
        degrees = [degree[arg] for arg in node.args]
        if node.op == "variable":
            degree[node] = int(node.data in indices)
        elif node.op == "mul":
            degree[node] = min(sum(degrees), 2)
        elif node.op in ("add", "dot", *vectors.OPERATIONS) or (
            node.op == "select" and degrees[0] == 0
        ):
            degree[node] = max(degrees, default=0)
        else:
            degree[node] = 2 * any(degrees)
    return all(degree[node] <= 1 for node in outputs)


def derivative(outputs: Sequence[Node], index: int) -> list[Node]:
    """Derivatives in one variable: one-sided at a kink, and blind to jumps."""
    rate: dict[Node, Node] = {}
    for node in ordered(outputs):
        rates = [rate[arg] for arg in node.args]
        if node.op == "variable":
            rate[node] = ONE if node.data == index else ZERO
        elif all(r is ZERO for r in rates) or node.op in (*TESTS, "floor"):
            rate[node] = ZERO
        elif node.op == "select":
            rate[node] = select(node.args[0], rates[1], rates[2])
        elif node.op == "dot":
            moving = [i for i, r in enumerate(rates) if r is not ZERO]
            rate[node] = combination(weights_of(node)[moving], [rates[i] for i in moving])
        elif node.op in vectors.OPERATIONS:
            rate[node] = vectors.linear(node.op, rates, node.data)
        elif node.op == "call":
            rate[node] = dot(node.data[0].partials(node.args)[node.data[1]], rates)
        elif node.op == "max":
            rate[node] = select(apply("positive", node.args[0] - node.args[1]), *rates)
        else:
            rate[node] = total(_partial(node, i) * r for i, r in enumerate(rates) if r is not ZERO)
    return [rate[node] for node in outputs]


def _partial(node: Node, position: int) -> Node:
    a = node.args[0]
    match node.op:
        case "add":
            return ONE
        case "mul":
            return node.args[1 - position]
        case "square":
            return 2.0 * a
        case "reciprocal":
            return -(node * node)
        case "sqrt":
            return constant(0.5) / node
        case "power":
            return node.data * node / a
        case "exp":
            return node
        case "log":
            return ONE / a
        case "sin":
            return apply("cos", a)
        case "cos":
            return -apply("sin", a)
        case "asin":
            return ONE / apply("sqrt", 1.0 - a * a)
        case "atan":
            return ONE / (1.0 + a * a)
        case "tanh":
            return 1.0 - node * node
        case "erf":
            return 2.0 / math.sqrt(math.pi) * apply("exp", -(a * a))
        case "abs":
            return select(apply("nonnegative", a), ONE, -ONE)
        case "lookup":
            return apply("slope", *node.args, data=(node.data, position))
    raise UnsupportedError(f"the derivative of `{node.op}` cannot be bounded")
