"""NaN and infinity, where they make the algebra of real numbers false.

`0 * a` is not 0 if `a` is NaN, and `a - b` does not compare two infinities. An enclosure treats
both values as "undefined, and anything", which is safe as long as no simplification drops them.
"""

import functools
import math
from collections.abc import Callable

from ..arithmetic.operations import TESTS
from .node import (
    ONE,
    ZERO,
    Node,
    apply,
    constant,
    maximum,
    minimum,
    mul,
    nearest_float,
    ordered,
    select,
    total,
    vanishing,
)

_CONTAGIOUS = (
    "add",
    "mul",
    "dot",
    "square",
    "abs",
    "floor",
    "sin",
    "cos",
)  # finite iff their inputs
_PARTIAL = ("reciprocal", "sqrt", "power", "log", "asin", "opaque")


def hazards(node: Node) -> list[Node]:
    """Expressions that are all finite exactly where `node` is, overflow aside."""
    found: dict[Node, None] = {}
    seen, stack = {node}, [node]
    while stack:
        if (top := stack.pop()).op in _CONTAGIOUS:
            stack += [arg for arg in top.args if arg not in seen]
            seen.update(top.args)
        elif may_be_special(top):
            found[top] = None
    return list(found)


def may_be_special(node: Node) -> bool:
    """Whether it could be NaN or infinite for some finite inputs, overflow aside."""
    seen, stack = {node}, [node]
    while stack:
        top = stack.pop()
        if top.op == "constant" and not math.isfinite(top.data):
            return True
        if top.op == "lookup" and not top.data.is_finite:
            return True
        if top.op == "call" and top.data[0].may_be_special:
            return True
        if top.op in _PARTIAL and not (top.op != "opaque" and _is_safe_constant(top)):
            return True
        if top.op not in TESTS:
            stack += [arg for arg in top.args if arg not in seen]
            seen.update(top.args)
    return False


def _is_safe_constant(node: Node) -> bool:
    a = node.args[0]
    return node.op != "asin" and a.op in ("constant", "ratio") and 0 < nearest_float(a) < math.inf


def product(a: Node, b: Node) -> Node:
    """`a * b`, in which a factor of zero hides no NaN."""
    if a is ZERO or b is ZERO:
        return total(map(vanishing, hazards(b if a is ZERO else a)))
    return mul(a, b)


def keeping_nan(result: Node, *args: Node) -> Node:
    """`result`, but NaN where one of `args` is."""
    for arg in filter(may_be_special, args):
        result = select(apply("isnan", arg), arg, result)
    return result


def is_finite(a: Node) -> Node:
    return 1.0 - apply("isnan", vanishing(a))


def greater(a: Node, b: Node) -> Node:
    if _is(a, -math.inf) or _is(b, math.inf):
        return ZERO
    if _is(a, math.inf):
        return maximum(is_finite(b), apply("positive", -b))
    return greater(-b, -a) if _is(b, -math.inf) else apply("positive", a - b)


def at_least(a: Node, b: Node) -> Node:
    if a is b or _is(a, math.inf) or _is(b, -math.inf):
        return ONE - apply("isnan", b if _is(a, math.inf) else a)
    if _is(b, math.inf):
        return minimum(1.0 - is_finite(a), apply("positive", a))
    return at_least(-b, -a) if _is(a, -math.inf) else apply("nonnegative", a - b)


def equal(a: Node, b: Node) -> Node:
    if a is b or _is_infinite(a) or _is_infinite(b):
        return minimum(at_least(a, b), at_least(b, a))
    # The derivative of a maximum asks which argument it equals, which no difference could settle.
    for one, other in ((a, b), (b, a), (-a, -b), (-b, -a)):
        if other.op == "max" and one in other.args:
            return at_least(one, other.args[other.args[0] is one])
    return apply("zero", a - b)


def case_by_case(rule: Callable[..., Node]) -> Callable[..., Node]:
    """`rule`, taken into each branch of an argument that selects an infinite constant."""

    @functools.wraps(rule)
    def applied(*args: Node) -> Node:
        for i, arg in enumerate(args):
            if _selects_infinity(arg):
                cases = (applied(*args[:i], case, *args[i + 1 :]) for case in arg.args[1:])
                return select(arg.args[0], *cases)
        return rule(*args)

    return applied


def _selects_infinity(node: Node) -> bool:
    cases = [node] * (node.op == "select")
    for _ in range(64):  # a chain of this many choices is no longer worth taking apart
        if not cases:
            break
        branches = cases.pop().args[1:]
        if any(map(_is_infinite, branches)):
            return True
        cases += [branch for branch in branches if branch.op == "select"]
    return False


def _is(node: Node, value: float) -> bool:
    return node.op == "constant" and node.data == value


def _is_infinite(node: Node) -> bool:
    return node.op == "constant" and math.isinf(node.data)


def signs_of_infinities(row: Node) -> Node:
    """A row that is only compared with 0, but with 1 for `inf` and -1 for `-inf`.

    Users write "no limit here" as an infinite limit, which no enclosure could bound.
    """

    def combined(op: str, a: Node, b: Node) -> Node:
        infinite = [arg for arg in (a, b) if _is_infinite(arg)]
        absorbs = len(infinite) == 1 and (op == "add" or (op == "max" and infinite[0].data > 0))
        return infinite[0] if absorbs else apply(op, a, b)

    def signed(node: Node) -> Node:
        if _selects_infinity(node):
            return select(node.args[0], *map(signed, node.args[1:]))
        return constant(math.copysign(1, node.data)) if _is_infinite(node) else node

    new: dict[Node, Node] = {}
    for node in ordered([row]):
        args = [new[arg] for arg in node.args]
        if not any(_is_infinite(arg) or _selects_infinity(arg) for arg in args):
            is_same = all(a is b for a, b in zip(args, node.args, strict=True))
            new[node] = node if is_same else apply(node.op, *args, data=node.data)
        elif node.op in ("add", "mul", "max"):
            new[node] = case_by_case(functools.partial(combined, node.op))(*args)
        else:
            new[node] = apply(node.op, *args, data=node.data)
    return signed(new[row])
