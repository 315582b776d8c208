"""What the symbols of a polynomial stand for, and how large it can be on a box of `(t, x, u)`."""

import collections
import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...arithmetic import interval
from ...arithmetic.interval import Interval
from ...arithmetic.polynomial import Polynomial, Ring, number, plus, scaled, symbol, symbols_in
from ...arithmetic.rounding import float_above, float_below
from ...errors import UnsupportedError
from ..calculus import variables
from ..enclosure import Enclosure
from ..node import Node, apply, variable

Box = Float[np.ndarray, "2 1+n+m"]
Cells = Float[np.ndarray, "2 1+n+m cells"]

_BUDGET = 1.5e5  # about a second
_CELLS, FINE_CELLS = 2**10, 2**16


class Circle(NamedTuple):
    cosine: int
    sine: int  # the pivot
    angle: Polynomial
    node: Node  # the angle too


class Symbols:
    """The first are the variables. Then come circles, roots, and *atoms*, which have no rule."""

    def __init__(self, domain: Box) -> None:
        self.domain, self.ring = domain, Ring({}, _BUDGET)
        self.nodes: list[Node | None] = [variable(i) for i in range(domain.shape[1])]
        self.circles: list[Circle] = []
        self.roots: list[int] = []
        self.atoms: list[int] = []

    def circle(self, angle: Polynomial, node: Node) -> Circle:
        for known in self.circles:
            if known.angle == angle:
                return known
        made = Circle(self._new(apply("cos", node)), self._new(apply("sin", node)), angle, node)
        self.ring.rules[made.sine] = {(): Fraction(1), (made.cosine,) * 2: Fraction(-1)}
        self.circles.append(made)
        return made

    def root(self, square: Polynomial, node: Node | None = None) -> Polynomial:
        """`square` is nowhere negative. `node` is that root, if the formula has it as one."""
        if not (known := [i for i in self.roots if self.ring.rules[i] == square]):
            self.roots.append(index := self._new(node))
            self.ring.rules[index], known = square, [index]
        return symbol(known[0])

    def atom(self, node: Node) -> Polynomial:
        self.atoms.append(self._new(node))
        return symbol(self.atoms[-1])

    def _new(self, node: Node | None) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1

    def with_circles(self, rates: Mapping[int, Polynomial]) -> dict[int, Polynomial]:
        """These rates of some symbols, and those of each circle whose angle reads no others."""
        found = dict(rates)
        for cosine, sine, angle, _ in self.circles:
            if symbols_in([angle]) <= rates.keys():
                turning = self.ring.along(angle, found)
                found[cosine] = self.ring.times(symbol(sine), turning, number(-1))
                found[sine] = self.ring.times(symbol(cosine), turning)
        return found

    def variables(self, polynomial: Polynomial) -> set[int]:
        """Those of `(t, x, u)` that it depends on."""
        return set().union(
            *(
                variables([node]) if (node := self.nodes[i]) else self.variables(self.ring.rules[i])
                for i in symbols_in([polynomial])
            )
        )

    def values(self, index: int, cells: Cells) -> Interval:
        if (node := self.nodes[index]) is not None:
            return Interval(*(field[0] for field in Enclosure([node])(*cells)))
        return interval.unary(np, "sqrt", self.enclosure(self.ring.rules[index], cells))

    def enclosure(
        self, polynomial: Polynomial, cells: Cells, given: Mapping[int, Interval] | None = None
    ) -> Interval:
        """Some symbols may be `given` ranges of their own."""
        known = {i: (given or {}).get(i) or self.values(i, cells) for i in symbols_in([polynomial])}
        result = interval.point(np, np.zeros(cells.shape[2]))
        with np.errstate(all="ignore"):
            for monomial, value in polynomial.items():
                term = Interval.rounded(np.array([float(value)]))
                for i, power in collections.Counter(monomial).items():
                    squares = [interval.unary(np, "square", known[i])] * (power // 2)
                    for factor in [*squares, *[known[i]] * (power % 2)]:
                        term = term * factor
                result = result + term
        return result

    def sizes(self, polynomial: Polynomial) -> list[float]:
        """A bound on the magnitude of each term."""
        whole = self.domain[..., None]
        most = {i: self.values(i, whole).magnitude(np).item() for i in symbols_in([polynomial])}
        exact = {i: Fraction(size) for i, size in most.items() if size < np.inf}
        return [
            float_above(abs(c) * math.prod(exact[i] for i in m)) if exact.keys() >= {*m} else np.inf
            for m, c in polynomial.items()
        ]

    def is_bounded(self, index: int) -> bool:
        """Whether that symbol is shown to be defined and finite on the whole box."""
        cells = cells_of(self.domain, self.variables(symbol(index)), FINE_CELLS)
        lower, upper, undefined = self.values(index, cells)
        return bool(np.isfinite([lower, upper]).all() and not undefined.any())

    def least(self, polynomial: Polynomial) -> float:
        """Exact for a variable and a bound on it, as in a `clip` that never acts."""
        inputs = symbols_in([polynomial])
        if all(len(m) <= 1 for m in polynomial) and inputs <= set(range(self.domain.shape[1])):
            ends = {m: self.domain[int(c < 0), m[0]] if m else 1 for m, c in polynomial.items()}
            if np.isfinite(list(ends.values())).all():
                terms = (Fraction(ends[m]) * c for m, c in polynomial.items())
                return float_below(sum(terms, Fraction(0)))
        cells = cells_of(self.domain, self.variables(polynomial), _CELLS)
        return float(self.enclosure(polynomial, cells).lower.min())

    def with_double_angles(self, polynomials: Sequence[Polynomial]) -> list[Polynomial]:
        """The same functions. A quaternion brings half angles, which only ever come in pairs."""
        polynomials = list(polynomials)
        for cosine, sine, angle, node in self.circles[:]:
            used = symbols_in(polynomials)
            tied = symbols_in(self.ring.rules[i] for i in self.roots if i in used)
            powers = {m.count(cosine) + m.count(sine) for p in polynomials for m in p}
            if powers == {0} or any(k % 2 for k in powers) or tied & {cosine, sine}:
                continue
            double = self.circle(scaled(angle, 2), 2.0 * node)
            square = scaled(plus(number(1), symbol(double.cosine)), 0.5)
            polynomials = [
                plus(
                    *(
                        self.ring.times(
                            {tuple(i for i in m if i not in (cosine, sine)): value},
                            *[square] * (m.count(cosine) // 2),
                            *[scaled(symbol(double.sine), 0.5)] * m.count(sine),
                        )
                        for m, value in polynomial.items()
                    )
                )
                for polynomial in polynomials
            ]
        return polynomials


@contextlib.contextmanager
def within_floats() -> Iterator[None]:
    """Exact numbers may outgrow the floats that bound them."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ArithmeticError:
        raise UnsupportedError("a coefficient is too large or too small for a float") from None


def cells_of(box: Box, axes: Iterable[int], count: int) -> Cells:
    """About `count` of them, which cover it."""
    axes = [i for i in sorted(axes) if 0 < box[1, i] - box[0, i] < np.inf]
    pieces = int(count ** (1 / max(len(axes), 1)))
    cells = np.repeat(box[..., None], pieces ** len(axes), axis=2)
    for k, axis in enumerate(axes):
        knots = np.sort(np.linspace(box[0, axis], box[1, axis], pieces + 1))
        places = np.arange(cells.shape[2]) // pieces**k % pieces
        cells[:, axis] = knots[places], knots[places + 1]
    return cells
