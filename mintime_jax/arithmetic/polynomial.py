"""Polynomials with rational coefficients. Nothing here rounds."""

import collections
from collections.abc import Iterable, Mapping
from fractions import Fraction

from ..errors import UnsupportedError
from ..runtime.deadline import watched

Monomial = tuple[int, ...]  # its symbols in order, each as often as its power
Polynomial = dict[Monomial, Fraction]  # no coefficient is zero


def number(value: float | Fraction) -> Polynomial:
    return {(): Fraction(value)} if value else {}


def symbol(index: int) -> Polynomial:
    return {(index,): Fraction(1)}


def joined(*monomials: Monomial) -> Monomial:
    return tuple(sorted(sum(monomials, ())))


def without(monomial: Monomial, index: int) -> Monomial:
    """With that symbol once less."""
    place = monomial.index(index)
    return monomial[:place] + monomial[place + 1 :]


def symbols_in(polynomials: Iterable[Polynomial]) -> set[int]:
    return {index for polynomial in polynomials for monomial in polynomial for index in monomial}


def plus(*polynomials: Polynomial) -> Polynomial:
    total: Polynomial = collections.defaultdict(Fraction)
    for polynomial in polynomials:
        for monomial, value in polynomial.items():
            total[monomial] += value
    return {monomial: value for monomial, value in total.items() if value}


def scaled(polynomial: Polynomial, factor: float | Fraction) -> Polynomial:
    exact = Fraction(factor)
    return {monomial: exact * value for monomial, value in polynomial.items() if exact}


def slope(polynomial: Polynomial, index: int) -> Polynomial:
    return {without(m, index): m.count(index) * c for m, c in polynomial.items() if index in m}


def quotient(dividend: Polynomial, divisor: Polynomial) -> Polynomial | None:
    """If nothing remains."""

    def order(monomial: Monomial) -> tuple[int, Monomial]:
        return len(monomial), monomial[::-1]

    lead, result = max(divisor, key=order), {}
    while dividend:
        rest = first = max(dividend, key=order)
        for index in lead:
            if index not in rest:
                return None
            rest = without(rest, index)
        share = result[rest] = dividend[first] / divisor[lead]
        dividend = plus(dividend, {joined(m, rest): -share * c for m, c in divisor.items()})
    return result


class Ring:
    """Products, in which the square of a *pivot* is replaced by what its rule says."""

    def __init__(self, rules: Mapping[int, Polynomial], budget: float = 1e6) -> None:
        self.rules, self.budget = dict(rules), budget  # in products of two terms
        self._reduced: dict[Monomial, Polynomial] = {}

    def reduced(self, monomial: Monomial) -> Polynomial:
        if monomial not in self._reduced:
            pivot = next((i for i in monomial if i in self.rules and monomial.count(i) > 1), None)
            found = {monomial: Fraction(1)}
            if pivot is not None:
                rest = without(without(monomial, pivot), pivot)
                found = self.times({rest: Fraction(1)}, self.rules[pivot])
            self._reduced[monomial] = found
        return self._reduced[monomial]

    def times(self, *factors: Polynomial) -> Polynomial:
        product = number(1)
        for factor in factors:
            self.budget -= len(product) * len(factor)
            if self.budget < 0:
                raise UnsupportedError("the formula is too long to be multiplied out")
            total: Polynomial = collections.defaultdict(Fraction)
            for left, a in watched(product.items()):
                for right, b in factor.items():
                    both = a * b
                    for monomial, share in self.reduced(joined(left, right)).items():
                        total[monomial] += both if share == 1 else both * share
            product = {monomial: value for monomial, value in total.items() if value}
        return product

    def substituted(self, polynomial: Polynomial, values: Mapping[int, Polynomial]) -> Polynomial:
        return plus(
            *(
                self.times(number(value), *(values.get(i, symbol(i)) for i in monomial))
                for monomial, value in polynomial.items()
            )
        )

    def along(self, polynomial: Polynomial, rates: Mapping[int, Polynomial]) -> Polynomial:
        """Its rate of change."""
        return plus(*(self.times(slope(polynomial, i), rates[i]) for i in symbols_in([polynomial])))
