"""A bound on the length of some rates, in which circles and conserved norms cancel."""

import math
from fractions import Fraction

import numpy as np

from ..arithmetic.polynomial import Ring, plus, symbols_in
from ..arithmetic.rounding import up
from ..errors import UnsupportedError
from ..expression.algebra.reading import Reader
from ..expression.algebra.symbols import cells_of, within_floats
from ..expression.enclosure import Enclosure
from ..expression.node import Node
from ..model.links import handed_on, whole_box
from ..model.model import Model
from .constraints import ball_constraints
from .memory import Memory, remembered
from .squares.invariants import Form, conserved_forms

CELLS = 2**12  # of the box


def longest(memory: Memory, k: int, rests: list[Node]) -> float:
    """Of that vector, anywhere in the box of phase `k`; or `inf`."""
    phase = memory.model.phases[k]
    domain = whole_box(phase)
    try:
        with within_floats():
            reader = Reader(domain, rests)
            numerators, _, least = reader.quotients(rests)
            rules = {form.pivot: form.rule for form in _kept_forms(memory, k)}
            ring = Ring(reader.ring.rules | rules, reader.ring.budget)
            square = plus(*(ring.times(row, row) for row in numerators))
            cells = cells_of(domain, reader.symbols.variables(square), CELLS)
            most = reader.symbols.enclosure(square, cells).upper
            for row in Enclosure([*ball_constraints(phase).values()]).each(*cells):
                most = np.where(row.lower > 0, 0, most)
            length = float(up(math.sqrt(max(most.max(), 0)) / least))
    except UnsupportedError:
        return math.inf
    return length if length < math.inf and reader.doubtful.isdisjoint(rests) else math.inf


@remembered
def _kept_forms(memory: Memory, k: int) -> list[Form]:
    """The quadratic forms that have kept their first value, up to the end of this phase."""
    phases = memory.model.phases
    phase, first = phases[k], phases[0]
    if k == 0:
        states = {1 + i for i in np.flatnonzero(np.ptp(first.starts, axis=0) == 0).tolist()}
        return [form for form in _conserved(first, first) if _states(form) <= states]
    states = {1 + i for i in np.flatnonzero(handed_on(phases[k - 1])).tolist()}
    forms = [form for form in _kept_forms(memory, k - 1) if _states(form) <= states]
    return [form for form in _conserved(phase, first) if form in forms] if forms else []


def _conserved(phase: Model, first: Model) -> list[Form]:
    """With the values that they have at the start of `first`."""
    flat = [1 + i for i in range(phase.size) if not phase.periods[i]]
    nodes = [phase.dynamics[i - 1] for i in flat]
    reader = Reader(whole_box(phase), nodes)
    rates = dict(zip(flat, reader.quotients(nodes).numerators, strict=True))
    start = {i: Fraction(first.system.start[i - 1]) for i in flat}
    return conserved_forms(reader.ring, rates, start, flat)


def _states(form: Form) -> set[int]:
    return symbols_in([form.level])
