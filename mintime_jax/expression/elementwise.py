"""JAX's elementwise primitives, written with the few operations that `Node` has."""

import math
from collections.abc import Callable
from functools import partial

from .node import ONE, ZERO, Node, apply, constant, dot, maximum, minimum, norm, ordered, select
from .special import at_least, case_by_case, equal, greater, is_finite, keeping_nan, product
from .whole import is_whole

_exp, _log, _sqrt = partial(apply, "exp"), partial(apply, "log"), partial(apply, "sqrt")
_positive, _abs = partial(apply, "positive"), partial(apply, "abs")
_LARGEST_EXPONENT = 2**16  # that is multiplied out


def _is_flat(a: Node) -> bool:
    """Whether it may be zero over a whole region. The sign of that zero is then not known."""
    if a.op == "max" and any(arg.op == "constant" and arg.data > 0 for arg in a.args):
        return False
    return any(
        n.op in ("floor", "select", "max", "lookup")
        or n is ZERO
        or (n.op == "vector" and not n.data.array.all())
        for n in ordered([a])
    )


def _reciprocal(a: Node) -> Node:
    """At the edge of a range that ends at zero, an enclosure takes the infinity on that side."""
    plain = apply("reciprocal", a)
    return select(apply("zero", a), ONE / ZERO, plain) if _is_flat(a) else plain


def integer_power(a: Node, exponent: int) -> Node:
    if exponent < 0:
        return _reciprocal(integer_power(a, -exponent))
    if exponent == 0:
        return ONE
    half = integer_power(a, exponent // 2)
    return half * half * a if exponent % 2 else half * half


def _power(a: Node, b: Node) -> Node:
    if b.op == "constant" and abs(b.data) <= _LARGEST_EXPONENT:
        if b.data.is_integer():
            return integer_power(a, int(b.data))
        positive = _sqrt(a) if abs(b.data) == 0.5 else apply("power", a, data=abs(b.data))
        return positive if b.data > 0 else _reciprocal(positive)
    # A negative base is defined at whole exponents. Dividing by zero there keeps a
    # certifier from reading it as a place that no path can visit.
    return select(apply("nonnegative", a), _exp(b * _log(a)), ONE / ZERO)


def _sign(a: Node) -> Node:
    return keeping_nan(select(_positive(a), ONE, select(_positive(-a), -ONE, ZERO)), a)


def truncate(a: Node) -> Node:
    if is_whole(a):  # the floor of its enclosure would be in doubt everywhere
        return a
    return select(apply("nonnegative", a), apply("floor", a), -apply("floor", -a))


def nearest(a: Node, to_even: bool) -> Node:
    if not to_even:
        return _sign(a) * apply("floor", _abs(a) + 0.5)
    up = apply("floor", a + 0.5)
    odd = _positive(up - 2.0 * apply("floor", 0.5 * up + 0.25) - 0.5)
    return select(minimum(apply("zero", up - a - 0.5), odd), up - 1.0, up)


def _atan2(y: Node, x: Node) -> Node:
    # Where `y` is zero over a whole region, the sign of that zero decides; 1 / y has it.
    is_above = apply("nonnegative", ONE / y if _is_flat(y) else y)
    half_turn = select(is_above, constant(math.pi), constant(-math.pi))
    flat = apply("atan", y / x) + select(_positive(x), ZERO, half_turn)
    steep = select(apply("zero", y), ZERO, 0.5 * half_turn - apply("atan", x / y))
    return keeping_nan(select(_positive(_abs(x) - _abs(y)), flat, steep), x, y)


def _divide(a: Node, b: Node) -> Node:
    return product(a, _reciprocal(b))


FLOATING: dict[str, Callable[..., Node]] = {
    **{
        name: partial(apply, name)
        for name in "add max square sqrt exp log sin cos asin atan tanh erf abs floor".split()
    },
    "add_any": Node.__add__,
    "sub": Node.__sub__,
    "neg": Node.__neg__,
    "mul": product,
    "div": _divide,
    "min": minimum,
    "clamp": lambda low, a, high: minimum(maximum(a, low), high),
    "pow": _power,
    "one_minus_square": lambda a: 1.0 - a * a,
    "rsqrt": lambda a: _reciprocal(_sqrt(a)),
    "cbrt": lambda a: _sign(a) * apply("power", _abs(a), data=1 / 3),
    "hypot": lambda a, b: norm([a, b]),
    "exp2": lambda a: _exp(_log(constant(2.0)) * a),
    "log2": lambda a: _log(a) / _log(constant(2.0)),
    "expm1": lambda a: _exp(a) - 1.0,
    "log1p": lambda a: _log(1.0 + a),
    "logistic": lambda a: 0.5 + 0.5 * apply("tanh", 0.5 * a),
    "tan": lambda a: apply("sin", a) / apply("cos", a),
    "acos": lambda a: math.pi / 2 - apply("asin", a),
    "atan2": _atan2,
    "sinh": lambda a: 0.5 * (_exp(a) - _exp(-a)),
    "cosh": lambda a: 0.5 * (_exp(a) + _exp(-a)),
    "asinh": lambda a: _log(a + _sqrt(a * a + 1.0)),
    "acosh": lambda a: _log(a + _sqrt(a * a - 1.0)),
    "atanh": lambda a: dot([_log(1.0 + a), _log(1.0 - a)], [0.5, -0.5]),
    "erfc": lambda a: 1.0 - apply("erf", a),
    "sign": _sign,
    "ceil": lambda a: -apply("floor", -a),
    "rem": lambda a, b: a - product(b, truncate(_divide(a, b))),
    "gt": greater,
    "lt": lambda a, b: greater(b, a),
    "ge": at_least,
    "le": lambda a, b: at_least(b, a),
    "eq": equal,
    "ne": lambda a, b: apply("isnan", a) if a is b else 1.0 - equal(a, b),
    "is_finite": is_finite,
}
# These can turn an infinity into a finite number.
for _name in "neg abs max min clamp div gt lt ge le eq ne is_finite".split():
    FLOATING[_name] = case_by_case(FLOATING[_name])


def _quotient(a: Node, b: Node) -> Node:
    size = apply("floor", (_abs(a) + 0.5) / maximum(_abs(b), ONE))
    signed = select(_positive(a * b + 0.5), size, -size)
    return select(_positive(_abs(b) - 0.5), signed, ONE / ZERO)


# Whole numbers are compared with half a unit to spare, which rounding cannot cross.
INTEGER: dict[str, Callable[..., Node]] = {
    **{name: FLOATING[name] for name in "add sub neg max min abs clamp".split()},
    "mul": Node.__mul__,
    "div": _quotient,
    "rem": lambda a, b: select(_positive(_abs(b) - 0.5), a - b * _quotient(a, b), a),
    "sign": lambda a: _positive(a - 0.5) - _positive(-a - 0.5),
    "gt": lambda a, b: _positive(a - b - 0.5),
    "lt": lambda a, b: _positive(b - a - 0.5),
    "ge": lambda a, b: _positive(a - b + 0.5),
    "le": lambda a, b: _positive(b - a + 0.5),
    "eq": lambda a, b: _positive(0.5 - _abs(a - b)),
    "ne": lambda a, b: _positive(_abs(a - b) - 0.5),
}

BOOLEAN: dict[str, Callable[..., Node]] = {
    "and": minimum,
    "mul": minimum,
    "or": maximum,
    "add": maximum,
    "not": lambda a: 1.0 - a,
    "xor": INTEGER["ne"],
    **{name: INTEGER[name] for name in ("eq", "ne", "max", "min")},
}


def choose(index: Node, *cases: Node) -> Node:
    """`cases[index]`, with the index clamped to the valid range."""
    result = cases[0]
    for i, case in enumerate(cases[1:]):
        result = select(_positive(index - (i + 0.5)), case, result)
    return result
