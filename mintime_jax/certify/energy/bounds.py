"""How far an energy `E`, which is a quadratic form in some states, lets them get:

    |x_i| <= reaches_i * sqrt(E),    dE/dt <= sum over d of  gains_d * sqrt(E)**d

The rate is multiplied out exactly, so that the forces which do no work cancel.
"""

import collections
import itertools
import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np
from jaxtyping import Float

from ...arithmetic import interval
from ...arithmetic.definite import is_positive
from ...arithmetic.interval import Interval
from ...arithmetic.magnitude import Magnitude
from ...arithmetic.midrad import MidRad
from ...arithmetic.polynomial import Monomial, Polynomial, symbols_in
from ...arithmetic.rounding import down
from ...errors import UnsupportedError
from ...expression.algebra.reading import Reader
from ...expression.algebra.symbols import Symbols, cells_of, within_floats
from ...model.links import whole_box, whole_starts
from ...model.model import Model
from .forms import Variables, energies

_CELLS = 2**8  # of all the angles
_STEPS = 8  # in each interval of time
_GUESSES = 8  # at a level that the energy does not reach within one of them
_MARGINS = (1.02, 1.1, 1.5, 4.0)  # of the reaches, over those in the middles of the cells
_DIGITS = 2**6  # a bound is rounded up, so that other machines find the same


def by_energy(model: Model, times: np.ndarray) -> Float[np.ndarray, "steps 2 n"]:
    """A box for each interval of time. A side is infinite where no energy bounds it."""
    sizes = np.full((len(times) - 1, model.size), np.inf)
    try:
        with within_floats():
            domain = whole_box(model)
            domain[1, 0] = times[-1]
            reader = Reader(domain, model.dynamics)
            numerators, denominator, least = reader.quotients(model.dynamics)
            rates, known = _with_circles(model, reader.symbols, numerators, denominator)
            # The rate of one form may read the states of another, as an attitude's does.
            forms = list(energies(reader.symbols, rates, known))
            for form in forms + forms[:-1]:
                cells = _Cells(reader.symbols, sorted(symbols_in([form]) & {*known.sizes}))
                reaches, rate = cells.reaches(form), reader.ring.along(form, rates)
                gains = cells.gains(rate, reaches, denominator, least)
                first = np.c_[[0, 0], whole_starts(model), domain[:, 1 + model.size :]]
                level = reader.symbols.enclosure(form, first[..., None]).upper.item()
                own = (_integrated(max(level, 0), gains, times).sqrt()[:, None] * reaches).upper
                sizes[:, np.array(cells.states) - 1] = own
                domain[:, cells.states] = domain[:, cells.states].clip(-own[-1], own[-1])
    except UnsupportedError:
        pass
    fractions, exponents = np.frexp(sizes)
    sizes = np.ldexp(np.ceil(fractions * _DIGITS) / _DIGITS, exponents)
    return np.stack([-sizes, sizes], axis=1)


def _with_circles(
    model: Model, symbols: Symbols, numerators: list[Polynomial], denominator: Polynomial
) -> tuple[dict[int, Polynomial], Variables]:
    """A periodic state jumps at its seam, so no form may read it."""
    rates = {1 + i: own for i, own in enumerate(numerators) if not model.periods[i]}
    fast = symbols_in(numerators) & ({*rates} - symbols_in([denominator]))
    turned = symbols.with_circles(rates)
    sizes = {i: 2.0 ** round(math.log2(model.survey.size[i - 1])) for i in fast}
    controls = {*range(1 + model.size, symbols.domain.shape[1])}
    return turned, Variables(sizes, [i for i in turned if i not in rates], controls)


class _Cells:
    """Each circle turns by itself. Any other symbol keeps its whole range."""

    def __init__(self, symbols: Symbols, states: list[int]) -> None:
        self.symbols, self.states, count = symbols, states, len(symbols.circles)
        angles = cells_of(np.tile([[-3.15], [3.15]], count), range(count), _CELLS)
        self.cells = np.repeat(symbols.domain[..., None], angles.shape[2], axis=2)
        self.known = {
            index: interval.unary(np, name, Interval(angles[0, k], angles[1, k], np.False_))
            for k, circle in enumerate(symbols.circles)
            for index, name in ((circle.cosine, "cos"), (circle.sine, "sin"))
        }

    def coefficients(self, polynomial: Polynomial) -> dict[Monomial, Interval]:
        """Of each monomial in the states. The terms that differ only in the angles go together."""
        parts: dict[Monomial, Polynomial] = collections.defaultdict(dict)
        for monomial, value in polynomial.items():
            angular = tuple(i for i in monomial if i in self.known)
            parts[tuple(i for i in monomial if i not in angular)][angular] = value
        found: dict[Monomial, Interval] = {}
        for monomial, part in parts.items():
            own = tuple(i for i in monomial if i in self.states)
            rest = {tuple(i for i in monomial if i not in own): Fraction(1)}
            term = self.enclosure(part) * self.enclosure(rest)
            found[own] = found[own] + term if own in found else term
        return found

    def enclosure(self, polynomial: Polynomial) -> Interval:
        return self.symbols.enclosure(polynomial, self.cells, self.known)

    def reaches(self, form: Polynomial) -> np.ndarray:
        """Of each state, where the form is at most 1."""
        size = len(self.states)
        ends = np.zeros((2, self.cells.shape[2], size, size))
        for pair, (lower, upper, _) in self.coefficients(form).items():
            a, b = map(self.states.index, pair)
            ends[:, :, a, b] = ends[:, :, b, a] = np.array([lower, upper]) * (1 + (a == b))
        twice = MidRad.between(*np.unique(ends, axis=1))
        squares = 2 * np.linalg.pinv(twice.middle).diagonal(axis1=1, axis2=2).max(axis=0)
        for reaches in (margin * np.sqrt(abs(squares)) for margin in _MARGINS):
            taken = (MidRad.of(2.0) / reaches / reaches).upper * np.eye(size)
            pairs = itertools.product(range(twice.shape[0]), taken)
            if all(is_positive(twice[k] - np.diag(row)) for k, row in pairs):
                return reaches
        raise UnsupportedError("the form is not positive")

    def gains(
        self, numerator: Polynomial, reaches: np.ndarray, denominator: Polynomial, least: float
    ) -> Mapping[int, Magnitude]:
        sizes = dict(zip(self.states, reaches.tolist(), strict=True))
        found: dict[int, Magnitude] = collections.defaultdict(lambda: Magnitude.of(0.0))
        for monomial, (lower, upper, undefined) in self.coefficients(numerator).items():
            is_square = all(monomial.count(i) % 2 == 0 for i in monomial)
            most = np.maximum(upper, 0 if is_square else -lower)
            term = Magnitude.of(np.where(undefined, np.inf, most))
            found[len(monomial)] += math.prod((sizes[i] for i in monomial), start=term)
        floor = np.fmax(self.enclosure(denominator).lower, least)
        return {degree: (gain / floor).max(0) for degree, gain in found.items()}


def _integrated(first: float, gains: Mapping[int, Magnitude], times: np.ndarray) -> Magnitude:
    """At the end of each interval. No path reaches a level that its own rate falls short of."""

    def rate(level: Magnitude) -> Magnitude:
        terms = (math.prod([level.sqrt()] * d, start=gain) for d, gain in gains.items())
        return sum(terms, Magnitude.of(0.0))

    level, levels = Magnitude.of(first) + 1e-200, np.full(len(times) - 1, np.inf)
    for k, (begin, end) in enumerate(itertools.pairwise(times)):
        step = Magnitude.between(end, begin) / _STEPS
        for _ in range(_STEPS):
            # Near 0, a root's rate is only outgrown some way up.
            guess = level + step * step * gains.get(1, 0.0) * gains.get(1, 0.0)
            for _ in range(_GUESSES):
                guess = guess * 1.01
                if (later := level + step * rate(guess)).upper < down(guess.upper):
                    break
                guess = later
            else:
                return Magnitude(levels)
            level = later
        levels[k] = level.upper
    return Magnitude(levels)
