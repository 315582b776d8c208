"""Whether the tests in a formula leave it continuous, as that of a leaky ReLU does."""

from collections.abc import Sequence

from ..arithmetic.operations import TESTS
from . import vectors
from .calculus import substitute
from .node import MINUS_ONE, ONE, ZERO, Node, apply, is_finite_constant, ordered
from .special import hazards

_AT_ZERO = {apply("exp", ZERO): ONE, apply("tanh", ZERO): ZERO, apply("sin", ZERO): ZERO}
_UNDEFINED = ONE / ZERO


def is_continuous(outputs: Sequence[Node]) -> bool:
    """Wherever they are defined. `False` if their form does not show it."""
    nodes = ordered(outputs)
    if any(node.op == "floor" for node in nodes) or any(node.op in TESTS for node in outputs):
        return False
    return all(_absorbs(node, arg) for node in nodes for arg in node.args if arg.op in TESTS)


def guards_a_pole(node: Node) -> bool:
    """Whether it is `1 / a`, or undefined if `a` is 0."""
    if node.op != "select" or (test := node.args[0]).op != "zero":
        return False
    return node.args[1:] == (_UNDEFINED, apply("reciprocal", *test.args))


def _absorbs(reader: Node, test: Node) -> bool:
    """Whether it has one value for both outcomes, where the test flips."""
    if guards_a_pole(reader):
        return True
    if reader.op == "select" and reader.args[0] is test and test.op == "isnan":
        return set(hazards(test.args[0])) <= set(hazards(reader.args[1]))
    source, level = test.args[0], ZERO
    while source.op in ("add", "mul") and is_finite_constant(number := source.args[0]):
        if source.op == "mul" and number is not MINUS_ONE:
            break
        source, level = source.args[1], level - number if source.op == "add" else -level
    # One entry of a vector is at its level, and says nothing of the others.
    mixers = [node for node in ordered([reader]) if node.op in vectors.OPERATIONS]
    if test.op == "isnan" or source in ordered(arg for node in mixers for arg in node.args):
        return False
    yes, no = (substitute([reader], {test: side, source: level}) for side in (ONE, ZERO))
    return substitute(yes, _AT_ZERO) == substitute(no, _AT_ZERO)
