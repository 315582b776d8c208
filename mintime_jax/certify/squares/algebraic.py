"""A problem as exact polynomials in its states, its controls, and their circles and roots."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...arithmetic.polynomial import Polynomial, number, plus, scaled, symbol, symbols_in
from ...errors import UnsupportedError
from ...expression.algebra.reading import Reader
from ...expression.algebra.symbols import Box, Circle, Symbols
from ...expression.calculus import inputs_read, is_expressed
from ...expression.node import Node, operations
from ...model.linear import cases_of
from ...model.model import Model
from ..constraints import ball_constraints, path_constraints, target_constraints
from .invariants import Form, conserved_forms, twins

_MOST_LIMITS = 12  # leaving one out only weakens a bound
_LONGEST_LIMIT = 300  # operations
_PI_ERROR = 2.5e-16  # of `math.tau`
_MOST_SLIP = 1e-12  # of an angle, in one period


class Algebraic(NamedTuple):
    """A periodic state counts only through its circles. Limits are `>= 0`."""

    symbols: Symbols
    rates: dict[int, Polynomial]  # times the denominator
    denominator: Polynomial
    least: float  # of the denominator
    limits: list[Polynomial]
    target: list[Polynomial]
    circles: list[Circle]  # those that are states
    twins: dict[int, Polynomial]  # the states that were dropped
    forms: list[Form]
    slips: dict[int, float]  # the most that an angle gains in a turn of each periodic state


def algebraic(model: Model, domain: Box) -> Algebraic:
    size, system = 1 + model.size, model.system
    mixed = [row for row in model.mixed if row not in model.constraint]
    rows = _cases([*path_constraints(model), *mixed])[:_MOST_LIMITS]
    is_wrapped = model.target is not None and any(
        np.isfinite(system.target_lower[i]) for i in system.periodic
    )
    ends = [] if is_wrapped else _cases(target_constraints(model, np.zeros(model.size)))
    states = _relevant(model, [*rows, *ends])
    dynamics = [model.dynamics[i - 1] for i in states]
    reader, turning = Reader(domain, [*dynamics, *rows, *ends]), {1 + i for i in system.periodic}
    numerators, denominator, least = reader.quotients(dynamics)
    symbols, ring = reader.symbols, reader.ring
    limits, target = (_limits(reader, some, turning) for some in (rows, ends[:_MOST_LIMITS]))
    limits += _limits(reader, list(ball_constraints(model).values()), turning)
    denominator, *others = symbols.with_double_angles([denominator, *numerators, *limits, *target])
    rates = {0: denominator} | dict(zip(states, others, strict=False))
    limits, target = (
        others[len(states) : len(states) + len(limits)],
        others[len(states) + len(limits) :],
    )
    used = with_their_rules(symbols, symbols_in([denominator, *others]))
    if used & turning:
        raise UnsupportedError("a periodic state is read other than by a sine or a cosine")
    circles = [
        c
        for c in symbols.circles
        if {c.cosine, c.sine} & used and symbols_in([c.angle]) <= {*rates}
    ]
    turns = {}
    for cosine, sine, angle, _ in circles:
        turning_rate = ring.along(angle, rates)
        turns[cosine] = ring.times(scaled(symbol(sine), -1), turning_rate)
        turns[sine] = ring.times(symbol(cosine), turning_rate)
    is_timed = any(0 in symbols.variables(symbol(i)) for i in used)
    rates = {i: rate for i, rate in rates.items() if i not in turning and (i or is_timed)}
    start = dict(enumerate(map(Fraction, np.r_[0, system.start].tolist())))
    # Twins rest on uniqueness, which a pole in any of the other terms would undo.
    atoms = with_their_rules(symbols, symbols_in(rates.values())) & {*symbols.atoms}
    dropped = twins(ring, rates, start) if all(map(symbols.is_bounded, atoms)) else {}
    # What a root or a fit reads must stay, as it is not written anew.
    kept = set().union(
        *(symbols.variables(symbol(i)) for i in used & {*symbols.roots, *symbols.atoms})
    )
    dropped = {i: value for i, value in dropped.items() if i not in kept}
    rates = {i: ring.substituted(rate, dropped) for i, rate in rates.items() if i not in dropped}
    if not (rates or turns):
        raise UnsupportedError("no state that the target depends on is left")
    # A target that leaves the pivot free still feels the rule.
    room = np.r_[np.inf, system.target_upper - system.target_lower]
    wanted = [i for i in sorted(range(size), key=lambda i: -room[i]) if i not in kept]
    return Algebraic(
        symbols,
        rates | {i: ring.substituted(rate, dropped) for i, rate in turns.items()},
        ring.substituted(denominator, dropped),
        least,
        [ring.substituted(row, dropped) for row in limits],
        [ring.substituted(row, dropped) for row in target],
        circles,
        dropped,
        conserved_forms(ring, rates, start, wanted),
        {i: _slip(model, circles, i) for i in turning if i in symbols_in(c.angle for c in circles)},
    )


def with_their_rules(symbols: Symbols, used: set[int]) -> set[int]:
    """And all that their rules name."""
    used = used | {c.sine for c in symbols.circles if c.cosine in used}
    more = symbols_in(rule for pivot, rule in symbols.ring.rules.items() if pivot in used)
    return used if more <= used else with_their_rules(symbols, used | more)


def _cases(rows: list[Node]) -> list[Node]:
    fit = (row for row in rows if is_expressed([row]) and operations([row]) <= _LONGEST_LIMIT)
    return [case for row in fit for case in cases_of(row)]


def _relevant(model: Model, rows: list[Node]) -> list[int]:
    """The states that the target or a limit depends on, in the end; as variables."""
    system, read = model.system, inputs_read(model.dynamics)
    is_aimed = np.isfinite([system.target_lower, system.target_upper]).any(axis=0)
    found = set(np.flatnonzero(is_aimed).tolist()).union(*inputs_read(rows))
    for _ in range(model.size):
        found = found.union(*(read[i] for i in found if i < model.size))
    return sorted(1 + i for i in found if i < model.size)


def _limits(reader: Reader, rows: list[Node], turning: set[int]) -> list[Polynomial]:
    """Those of the rows, which are `<= 0`, that need no root and no fit."""
    symbols, found = reader.symbols, []
    for row in rows:
        level = scaled(reader.quotients([row]).numerators[0], -1)
        for i in symbols.roots:
            if level.keys() == {(), (i,)} and level[()] * level[i,] < 0:  # a distance
                square = plus(reader.ring.rules[i], number(-((level[()] / level[i,]) ** 2)))
                level = scaled(square, level[i,])
        used = symbols_in([level])
        if used and row not in reader.doubtful and not used & {*symbols.roots, *turning}:
            found.append(level)
    return found


def _slip(model: Model, circles: list[Circle], i: int) -> float:
    """A period is a float, so no angle quite comes round in it."""
    period = Fraction(model.system.upper[i - 1]) - Fraction(model.system.lower[i - 1])
    slips = []
    for angle in (circle.angle for circle in circles):
        if any(i in monomial and monomial != (i,) for monomial in angle):
            raise UnsupportedError("an angle is not linear in a periodic state")
        turns = angle.get((i,), 0) * period / Fraction(math.tau)
        slips.append(7 * float(abs(turns - round(turns))) + _PI_ERROR * abs(round(turns)))
    if max(slips) > _MOST_SLIP:
        raise UnsupportedError("an angle jumps where a periodic state wraps")
    return max(slips)
