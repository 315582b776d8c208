"""A formula, multiplied out exactly. On a box of `(t, x, u)` each of its nodes is

    polynomial * product of (positive polynomial) ** (halves / 2)

A root that is squared or divided out so leaves no trace, as in a Cholesky solve. A test whose
outcome is the same on the whole box is decided. Whatever else is no polynomial becomes an atom.
"""

import collections
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from ...arithmetic.polynomial import (
    Monomial,
    Polynomial,
    number,
    plus,
    quotient,
    scaled,
    symbol,
    symbols_in,
)
from ...arithmetic.rounding import float_below
from ..enclosure import Enclosure
from ..node import Node, apply, ordered, variable, weights_of
from .symbols import Box, Symbols

Factor = frozenset[tuple[Monomial, Fraction]]

_MOST_MULTIPLE = 8  # of an angle, that is written out


class Term(NamedTuple):
    polynomial: Polynomial
    halves: Mapping[Factor, int] = {}


class Quotients(NamedTuple):
    numerators: list[Polynomial]
    denominator: Polynomial
    least: float  # of the denominator, which is positive


class Reader:
    def __init__(self, domain: Box, outputs: Sequence[Node]) -> None:
        """It will be asked about `outputs`, or some of them."""
        self.symbols = Symbols(domain)
        self.ring, self.terms = self.symbols.ring, dict[Node, Term]()
        self.doubtful: set[Node] = set()  # those that an atom may make infinite or NaN
        self.least: dict[Factor, Fraction] = {}
        self.frequencies: dict[int, Fraction] = {}  # of each variable's own circle
        angles = [node.args[0] for node in ordered(outputs) if node.op in ("sin", "cos")]
        for angle in map(Reader(domain, []), angles) if angles else ():
            for (i,), rate in angle.polynomial.items() if self._is_plain_angle(angle) else ():
                self.frequencies[i] = min(self.frequencies.get(i, abs(rate)), abs(rate))

    def __call__(self, output: Node) -> Term:
        for node in ordered([output]):
            if node not in self.terms:
                is_doubtful = not self.doubtful.isdisjoint(node.args)
                found = self._read(node, [self.terms[arg] for arg in node.args], is_doubtful)
                self.terms[node] = found or Term(self.symbols.atom(node))
                if node.op == "select" and found is not None:
                    is_doubtful = any(self.terms[a] is found for a in self.doubtful & {*node.args})
                if is_doubtful or found is None:
                    self.doubtful.add(node)
        return self.terms[output]

    def quotients(self, outputs: Sequence[Node]) -> Quotients:
        """Over their common denominator."""
        terms = [self._cancelled(self._rational(self(node))) for node in outputs]
        common = _lowest([Term({}), *terms])
        least = float_below(
            Fraction(math.prod(self.least[f] ** (-k // 2) for f, k in common.items()))
        )
        denominator = self._over(Term(number(1)), common)
        return Quotients([self._over(term, common) for term in terms], denominator, least)

    def _read(self, node: Node, args: list[Term], is_doubtful: bool) -> Term | None:
        match node.op:
            case "variable":
                return Term(symbol(node.data))
            case "constant":
                return Term(number(node.data)) if math.isfinite(node.data) else None
            case "ratio":
                return Term(number(Fraction(*node.data)))
            case "add":
                return self._sum(*args)
            case "dot":
                pairs = zip(args, weights_of(node).tolist(), strict=True)
                return self._sum(*(Term(scaled(a.polynomial, w), a.halves) for a, w in pairs))
            case "mul" | "square":
                return self._product(args[0], args[-1])
            case "select" if node.args[0] not in self.doubtful and _is_number(args[0]):
                return args[1] if args[0].polynomial.get((), 0) > 0.5 else args[2]
        return None if is_doubtful else self._read_finite(node, args)

    def _read_finite(self, node: Node, args: list[Term]) -> Term | None:
        match node.op:
            case "reciprocal":
                return self._power(args[0], -2)
            case "sqrt":
                return self._power(self._rational(args[0]), 1) or self._root(node, args[0])
            case "power" if (2 * node.data).is_integer() and abs(node.data) < _MOST_MULTIPLE:
                return self._power(self._rational(args[0]), int(2 * node.data))
            case "abs":
                return self._magnitude(args[0], node)
            case "max":
                apart = self._sum(args[0], _negative(args[1]))
                size = self._magnitude(apart, apply("abs", node.args[0] - node.args[1]))
                return size and self._product(Term(number(0.5)), self._sum(*args, size))
            case "positive" | "nonnegative" | "zero" if sign := self._sign(args[0]):
                return Term(number(sign > 0 and node.op != "zero"))
            case "isnan":
                return Term({})
            case "cos" | "sin" if not args[0].halves:
                return Term(self._waves(args[0], node.args[0])[node.op == "sin"])
        return None

    def _product(self, a: Term, b: Term) -> Term:
        halves = collections.Counter(a.halves)
        halves.update(b.halves)
        return self._tidy(self.ring.times(a.polynomial, b.polynomial), halves)

    def _tidy(self, polynomial: Polynomial, halves: Mapping[Factor, int]) -> Term:
        """Of the factors that are numbers, at most one root is left."""
        kept, square = {f: k for f, k in halves.items() if k and any(dict(f))}, Fraction(1)
        for factor in halves.keys() - kept.keys():
            value = dict(factor).get((), Fraction(1))
            polynomial = scaled(polynomial, value ** (halves[factor] // 2))
            square *= value ** (halves[factor] % 2)
        root = Fraction(math.isqrt(square.numerator), math.isqrt(square.denominator))
        if root**2 == square:
            return Term(scaled(polynomial, root), kept if polynomial else {})
        return Term(polynomial, kept | {frozenset(number(square).items()): 1} if polynomial else {})

    def _sum(self, *terms: Term) -> Term:
        terms = tuple(term for term in terms if term.polynomial)
        common = _lowest(terms)
        # A root that some terms hold and others do not cannot be taken out.
        factors = {factor for term in terms for factor in term.halves}
        if any((t.halves.get(f, 0) - common.get(f, 0)) % 2 for t in terms for f in factors):
            return self._sum(*map(self._rational, terms))
        return self._tidy(plus(*(self._over(term, common) for term in terms)), common)

    def _over(self, term: Term, common: Mapping[Factor, int]) -> Polynomial:
        """What is left of it once `common` is taken out."""
        counts = {
            f: (term.halves.get(f, 0) - common.get(f, 0)) // 2 for f in {**term.halves, **common}
        }
        factors = (dict(factor) for factor, count in counts.items() for _ in range(count))
        return self.ring.times(term.polynomial, *factors)

    def _rational(self, term: Term) -> Term:
        """Each root that is left becomes a symbol."""
        roots = [self.symbols.root(dict(factor)) for factor, k in term.halves.items() if k % 2]
        halves = {factor: k - k % 2 for factor, k in term.halves.items()}
        return self._tidy(self.ring.times(term.polynomial, *roots), halves)

    def _cancelled(self, term: Term) -> Term:
        polynomial, halves = term.polynomial, dict(term.halves)
        for factor in halves:
            while halves[factor] < 0 and (rest := quotient(polynomial, dict(factor))):
                polynomial, halves[factor] = rest, halves[factor] + 2
        return self._tidy(polynomial, halves)

    def _sign(self, term: Term) -> int:
        """1 or -1 if it has that sign everywhere; else 0."""
        signs = (s for s in (1, -1) if self.symbols.least(scaled(term.polynomial, s)) > 0)
        return next(signs, 0)

    def _power(self, term: Term, halves: int) -> Term | None:
        sign = self._sign(term)
        if sign == 0 or (sign < 0 and halves != -2):
            return None
        size = abs(term.polynomial[max(term.polynomial)])
        factor = frozenset(scaled(term.polynomial, sign / size).items())
        self.least[factor] = Fraction(self.symbols.least(scaled(term.polynomial, sign))) / size
        powers = collections.Counter({f: k * halves // 2 for f, k in term.halves.items()})
        powers.update({factor: halves})
        powers.update({frozenset(number(size).items()): halves})
        return self._tidy(number(sign), powers)

    def _root(self, node: Node, square: Term) -> Term | None:
        """Of something that may be zero."""
        if square.halves or Enclosure([node])(*self.symbols.domain[..., None]).undefined.any():
            return None
        return Term(self.symbols.root(square.polynomial, node))

    def _magnitude(self, term: Term, node: Node) -> Term | None:
        for signed in (term, _negative(term)):
            if self.symbols.least(signed.polynomial) >= 0:
                return signed
        return self._root(node, self._product(term, term))

    def _is_plain_angle(self, angle: Term) -> bool:
        inputs = self.symbols.domain.shape[1]
        return not angle.halves and all(
            len(m) == 1 and m[0] < inputs and float(c) == c for m, c in angle.polynomial.items()
        )

    def _waves(self, angle: Term, node: Node) -> tuple[Polynomial, Polynomial]:
        """Its cosine and sine. A sum of angles shares the circles of its parts."""
        is_plain = self._is_plain_angle(angle)
        counts = {
            i: angle.polynomial[i,] / self.frequencies.get(i, abs(angle.polynomial[i,]))
            for i in sorted(symbols_in([angle.polynomial]) if is_plain else ())
        }
        if not is_plain or any(
            k.denominator > 1 or abs(k) > _MOST_MULTIPLE for k in counts.values()
        ):
            own = self.symbols.circle(angle.polynomial, node)
            return symbol(own.cosine), symbol(own.sine)
        cosine, sine, times = number(1), number(0), self.ring.times
        for i, count in counts.items():
            rate = angle.polynomial[i,] / count
            own = self.symbols.circle({(i,): rate}, float(rate) * variable(i))
            c, s = symbol(own.cosine), scaled(symbol(own.sine), count / abs(count))
            for _ in range(int(abs(count))):
                cosine, sine = (
                    plus(times(cosine, c), times(sine, s, number(-1))),
                    plus(times(sine, c), times(cosine, s)),
                )
        return cosine, sine


def _is_number(term: Term) -> bool:
    return not term.halves and not any(term.polynomial)


def _negative(term: Term) -> Term:
    return Term(scaled(term.polynomial, -1), term.halves)


def _lowest(terms: Sequence[Term]) -> dict[Factor, int]:
    """The greatest power of each factor that all of them hold."""
    factors = dict.fromkeys(factor for term in terms for factor in term.halves)
    lowest = {factor: min(term.halves.get(factor, 0) for term in terms) for factor in factors}
    return {factor: k for factor, k in lowest.items() if k}
