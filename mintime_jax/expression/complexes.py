"""Complex numbers inside the dynamics, as pairs of real expressions."""

import dataclasses
from collections.abc import Callable
from typing import Any

from .node import ONE, ZERO, Node, apply, constant, is_finite_constant, norm, select
from .special import product


@dataclasses.dataclass(frozen=True, slots=True)
class Complex:
    real: Node
    imag: Node

    def __post_init__(self) -> None:
        # XLA's complex arithmetic has its own ways with infinity, so no test may fold on one.
        for name in ("real", "imag"):
            if getattr(self, name).op == "constant" and not is_finite_constant(getattr(self, name)):
                object.__setattr__(self, name, ONE / ZERO)

    @classmethod
    def of(cls, number: Any) -> "Complex":
        if isinstance(number, Node):
            return cls(number, ZERO)
        return (
            number if isinstance(number, cls) else cls(constant(number.real), constant(number.imag))
        )

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return self + -other

    def __mul__(self, other: "Complex") -> "Complex":
        (a, b), (c, d) = (self.real, self.imag), (other.real, other.imag)
        return Complex(product(a, c) - product(b, d), product(a, d) + product(b, c))

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)


def _divide(a: Complex, b: Complex) -> Complex:
    return a * b.conjugate() * Complex.of(apply("reciprocal", b.real * b.real + b.imag * b.imag))


def _exp(a: Complex) -> Complex:
    return Complex.of(apply("exp", a.real)) * Complex(apply("cos", a.imag), apply("sin", a.imag))


def power(a: Complex, exponent: int) -> Complex:
    if exponent <= 0:
        one = Complex.of(1.0)
        return _divide(one, power(a, -exponent)) if exponent else one
    half = power(a, exponent // 2)
    return half * half * a if exponent % 2 else half * half


def chosen(condition: Node, no: Complex, yes: Complex) -> Complex:
    return Complex(select(condition, yes.real, no.real), select(condition, yes.imag, no.imag))


COMPLEX: dict[str, Callable[..., Any]] = {
    "add": Complex.__add__,
    "add_any": Complex.__add__,
    "sub": Complex.__sub__,
    "neg": Complex.__neg__,
    "mul": Complex.__mul__,
    "square": lambda a: a * a,
    "div": _divide,
    "exp": _exp,
    "conj": Complex.conjugate,
    "real": lambda a: a.real,
    "imag": lambda a: a.imag,
    "abs": lambda a: norm([a.real, a.imag]),
    "complex": Complex,
}
