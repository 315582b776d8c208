"""The polynomial system that a barrier function is about, with every symbol scaled to `[-1, 1]`:

    denominator(z) * dz/dt = rates(z, w),    limits(z, w) >= 0

`w` holds the controls, the roots and the remainders. The rates are jointly affine in the *arms*,
which are controls and remainders that nothing else reads.
"""

import math
from fractions import Fraction

import numpy as np
from jaxtyping import Float

from ...arithmetic import interval
from ...arithmetic.expansion import Extents, Limit
from ...arithmetic.polynomial import (
    Monomial,
    Polynomial,
    Ring,
    number,
    plus,
    scaled,
    symbol,
    symbols_in,
)
from ...arithmetic.rounding import above, down, float_above, float_below, roundoff, up
from ...errors import UnsupportedError
from ...expression.algebra.symbols import Box
from ...model.model import Model
from ...value.relaxation import Ranges
from ..corridors.corridor import Corridor
from .algebraic import Algebraic, with_their_rules
from .remainders import with_remainder

_SPARE = Fraction(1.000001)  # times a gathered remainder, as a symbol may be a hair beyond 1
_NEARLY_ROUND = 3.0  # half an arc, beyond which it is the whole circle


class Lifted:
    def __init__(self, model: Model, source: Algebraic, corridor: Corridor) -> None:
        self.model, self.source, symbols, plain = model, source, source.symbols, Ring({})
        hull = np.stack([corridor.slabs[0].min(axis=0), corridor.slabs[1].max(axis=0)])
        self.domain = box = domain_of(model, hull)
        # The unwrapped angles are this near those that the dynamics read.
        turns = {i: 2 + abs(hull[:, i]).max() / model.periods[i - 1] for i in source.slips}
        turns = {i: k + abs(box[:, i]).max() / model.periods[i - 1] for i, k in turns.items()}
        self.drift = sum(source.slips[i] * count for i, count in turns.items())
        used = symbols_in(source.rates.values())
        allowed = {*source.rates, *range(1 + model.size, box.shape[1])}
        fits = {
            i: with_remainder(node, i, box, allowed)
            for i in symbols.atoms
            if i in used and (node := symbols.nodes[i])
        }
        rates = {i: plain.substituted(rate, fits) for i, rate in source.rates.items()}
        used = with_their_rules(symbols, symbols_in([*rates.values(), source.denominator]))
        limits = [row for row in source.limits if symbols_in([row]) & (used | {*rates})]
        used = with_their_rules(symbols, used | {*rates} | symbols_in(limits))
        self.symbols, self.remainders = sorted(used), set(fits)
        self.centre, self.scale = self._scales(hull)
        centres, scales = ([*map(Fraction, a.tolist())] for a in (self.centre, self.scale))
        values = {i: plus(number(centres[i]), scaled(symbol(i), scales[i])) for i in used}
        rules = symbols.ring.rules | {form.pivot: form.rule for form in source.forms}
        self.ring = Ring({}, math.inf)
        for i in sorted(used & rules.keys()):
            rest = plus(number(-(centres[i] ** 2)), scaled(symbol(i), -2 * centres[i] * scales[i]))
            square = plus(plain.substituted(rules[i], values), rest)
            self.ring.rules[i] = scaled(square, scales[i] ** -2)

        def rewritten(polynomial: Polynomial) -> Polynomial:
            return self.ring.times(plain.substituted(polynomial, values))

        unit = _total(denominator := rewritten(source.denominator))
        self.denominator = scaled(denominator, 1 / unit)
        self.least = float_below(Fraction(source.least) / unit)
        self.rates = {i: scaled(rewritten(p), 1 / unit / scales[i]) for i, p in rates.items()}
        self.limits, self.target = (
            [scaled(row, 1 / _total(row)) for row in map(rewritten, some) if any(row)]
            for some in (limits, [row for row in source.target if symbols_in([row]) <= {*rates}])
        )
        self.steering = [i for i in self.symbols if 1 + model.size <= i < box.shape[1]]
        self._gather_remainders()
        self.arms = self._arms()

    @property
    def nonlinear(self) -> list[int]:
        """The symbols that the squares may hold."""
        return [i for i in self.symbols if i not in self.arms]

    def extents(self, boxes: Ranges) -> Extents:
        """Of the scaled symbols, where `(t, x)` is in each of `boxes`."""
        lower, upper = (self._plain_extents(boxes) - self.centre[:, None]) / self.scale[:, None]
        return np.stack([down(lower), up(upper)])

    def flow_limits(self, boxes: Ranges) -> list[Limit]:
        """The first is 1; then come the two of each arm."""
        sides = [plus(number(1), scaled(symbol(i), sign)) for i in self.arms for sign in (1, -1)]
        return self._limits(boxes, [*sides, *self.limits], self.nonlinear)

    def target_limits(self, boxes: Ranges) -> list[Limit]:
        return self._limits(boxes, self.target, sorted(self.rates))

    def _limits(self, boxes: Ranges, rows: list[Polynomial], symbols: list[int]) -> list[Limit]:
        ones, (lower, upper) = np.ones(boxes.shape[1]), self.extents(boxes)
        found = [{m: float(c) * ones for m, c in row.items()} for row in (number(1), *rows)]
        for circle in self.source.symbols.circles:
            if circle.cosine in symbols:
                symbols = [i for i in symbols if i not in circle[:2]]
                cells = self._cells(boxes, is_wrapped=circle not in self.source.circles)
                first, last, _ = self.source.symbols.enclosure(circle.angle, cells)
                is_arc = last - first < 2 * _NEARLY_ROUND
                first, last = np.where(is_arc, [first, last], 0)
                middle, room = (first + last) / 2, 4 * (self.drift + roundoff(1 + abs(first)))
                cosine, sine = is_arc * np.cos(middle), is_arc * np.sin(middle)
                floor = np.where(is_arc, np.cos((last - first) / 2) - 8 * room, -1)
                found.append({(): -floor, (circle.cosine,): cosine, (circle.sine,): sine})
        for i in symbols:
            room = above(0, (abs(lower[i]) + abs(upper[i])) ** 2)
            found.append({(): room - lower[i] * upper[i], (i,): lower[i] + upper[i], (i, i): -ones})
        return found

    def _cells(self, boxes: Ranges, *, is_wrapped: bool) -> np.ndarray:
        cells = np.repeat(self.source.symbols.domain[..., None], boxes.shape[1], axis=2)
        own = [
            i for i in range(boxes.shape[2]) if not (is_wrapped and i and self.model.periods[i - 1])
        ]
        cells[:, own] = boxes.mT[:, own]
        return cells

    def _plain_extents(self, boxes: Ranges) -> Extents:
        source, boxes = self.source, narrowed(self.source, boxes)
        found = np.zeros((2, len(source.symbols.nodes) + len(source.rates), boxes.shape[1]))
        waves = {i: circle for circle in source.circles for i in circle[:2]}
        for i in self.symbols:
            if i in self.remainders:
                found[:, i] = [[-1], [1]]
            elif i in waves:
                # The formula's own node for the angle is that polynomial only where it is wrapped.
                cells, wave = self._cells(boxes, is_wrapped=False), waves[i]
                angle = source.symbols.enclosure(wave.angle, cells)
                ends = interval.unary(np, "cos" if i == wave.cosine else "sin", angle)
                found[:, i] = ends.lower - self.drift, ends.upper + self.drift
            else:
                found[:, i] = source.symbols.values(i, self._cells(boxes, is_wrapped=True))[:2]
        return found

    def _scales(self, hull: Float[np.ndarray, "2 1+n"]) -> tuple[np.ndarray, np.ndarray]:
        """Circles, roots and ellipsoids keep their own middle."""
        source, ends = self.source, self._plain_extents(hull[:, None])[..., 0]
        if not (np.all(abs(ends) < 1e50) and self.drift < 1e-9):
            raise UnsupportedError("a state has no bound")
        for form in (form for form in source.forms if form.is_ellipsoid):
            axes = sorted(symbols_in([form.level]))
            ends[:, axes] = form.narrowed(np.full(ends.shape, [[-np.inf], [np.inf]]))[:, axes]
        for i in self.symbols:
            if any(i in circle[:2] for circle in source.symbols.circles):
                ends[:, i] = -1, 1
            ends[0, i] = -ends[1, i] if i in source.symbols.roots else ends[0, i]
        centre = ends.mean(axis=0)
        # An arm must stay within its scale, whatever the rounding.
        scale = np.ptp(ends, axis=0) / 2 + 4 * roundoff(abs(centre))
        return centre, np.where(scale > 0, scale + roundoff(scale) * (centre != 0), 1)

    def _gather_remainders(self) -> None:
        """Where one meets another, or a control, their product becomes a remainder of its own."""
        inputs = self.remainders | {*self.steering}

        def is_mixed(monomial: Monomial) -> bool:
            return sum(i in inputs for i in monomial) > 1 and not self.remainders.isdisjoint(
                monomial
            )

        for index, (state, rate) in enumerate(self.rates.items(), len(self.source.symbols.nodes)):
            if mixed := {m: c for m, c in rate.items() if is_mixed(m)}:
                most = _total(mixed) * _SPARE
                self.rates[state] = plus(rate, scaled(mixed, -1), scaled(symbol(index), most))
                self.symbols.append(index)
                self.remainders.add(index)
        read = symbols_in(self.rates.values())
        self.symbols = [i for i in self.symbols if i in read or i not in self.remainders]

    def _arms(self) -> list[int]:
        taken = symbols_in([self.denominator, *self.limits, *self.ring.rules.values()])
        monomials, arms = {m for rate in self.rates.values() for m in rate}, list[int]()
        for i in (*sorted(self.remainders & {*self.symbols}), *self.steering):
            if i not in taken and all(sum(k in (*arms, i) for k in m) < 2 for m in monomials):
                arms.append(i)
        return arms


def domain_of(model: Model, hull: Float[np.ndarray, "2 1+n"]) -> Box:
    """Of `(t, x, u)` as the dynamics read them."""
    system, controls = model.system, model.system.controls
    whole = np.stack([np.r_[0, system.lower], np.r_[0, system.upper]])
    states = np.where(np.r_[0, model.periods] > 0, whole, hull)
    return np.hstack([states, [controls.lower, controls.upper]])


def narrowed(source: Algebraic, boxes: Ranges) -> Ranges:
    """By what the twins and the forms say. None is emptied."""
    boxes = boxes.copy()
    for i, value in source.twins.items():
        for k in symbols_in([value]):
            offset, gain = float(value.get((), 0)), float(value[k,])
            ends = np.sort((boxes[..., i] - offset) / gain, axis=0)
            room = roundoff(abs(ends) + abs(offset / gain))
            boxes[..., k] = np.clip(boxes[..., k], ends[0] - room[0], ends[1] + room[1])
    for form in source.forms:
        boxes = form.narrowed(boxes)
    return boxes


def _total(polynomial: Polynomial) -> Fraction:
    """At least the sum of its absolute coefficients."""
    return Fraction(float_above(sum(map(abs, polynomial.values()), Fraction(0))))
