"""The functions of the state that move linearly, such as a centre of mass and its momentum:

    z = p(x),    dz/dt = A z + B u + c

`p` is sought among polynomials in the states and their circles, in exact arithmetic. Rounded
constants may leave a trace of some other term, which counts as one more control.
"""

import copy
import functools
import itertools
import math
from collections.abc import Hashable
from fractions import Fraction
from typing import Any

import numpy as np

from ..arithmetic.magnitude import Magnitude
from ..arithmetic.midrad import MidRad
from ..arithmetic.polynomial import Polynomial, number, plus, scaled, symbol
from ..errors import UnsupportedError
from ..expression.algebra.reading import Reader
from ..expression.algebra.symbols import Symbols, within_floats
from ..expression.node import ONE, ZERO, Node, combination, mul, total, variable
from ..model.build import build_model
from ..model.derived import Derived
from ..model.links import whole_box
from ..model.projection import Image, controls_of, factors_of
from ..model.sets import Box, Product, assign
from .chosen_reach import reach
from .core import largest_states
from .costs import arrivals
from .memory import Memory

Vector = dict[Any, Fraction]  # with keys `(0, monomial)`; and `(1, k)`, which record its making

_DEGREES = (3, 2)
_MOST_MONOMIALS = 300
_TRACE = Fraction(1, 10**12)  # of the terms that cancelled


def momenta(memory: Memory, until: float) -> Image:
    """For the paths that arrive by then."""
    model = memory.model
    if model.linked or not 0 < until < math.inf:
        raise UnsupportedError("it has no momenta of this kind")
    steering = controls_of(model, tuple(range(model.size)))
    with within_floats():
        reader = Reader(whole_box(model), model.dynamics)
        inputs = [*(symbol(1 + model.size + i) for i in steering), number(1)]
        numerators, denominator, least = reader.quotients(model.dynamics)
        # A periodic state jumps at its seam, and by a little its circle does too.
        exact_rates = {
            1 + i: numerator
            for i, numerator in enumerate(numerators)
            if not model.periods[i] and model.dynamics[i] not in reader.doubtful
        }
        basis, exact, traces = _linear_span(reader.symbols, exact_rates, denominator, inputs)
        starts, ends = (
            _ranges(reader.symbols, basis, box)
            for box in (model.starts, arrivals(model, until)[:, 1:])
        )
        is_new = np.array([len(p) > 1 or len(max(p)) > 1 for p in basis], bool)
        if not np.any(is_new & ((starts[1] < ends[0]) | (ends[1] < starts[0]))):
            raise UnsupportedError("no function of its states that has to move does so linearly")
        doubts = Magnitude.of(np.zeros(len(basis)))
        if any(traces):
            hull = np.vstack(reach(memory, until).hull())[:, 1:]
            doubts = Magnitude.of(_ranges(reader.symbols, traces, hull)).max(0) / least
    matrix = np.array(exact, float)
    rates = MidRad(
        matrix, np.where(np.array(exact, object) == matrix, 0, MidRad.rounded(matrix).radius)
    )
    controls = model.system.controls
    largest = np.r_[np.maximum(abs(controls.lower), abs(controls.upper))[steering], 1]
    states = largest_states(rates, Magnitude.of(starts).max(0), largest, until, doubts)
    room = (doubts + Magnitude.of(rates.radius) @ np.r_[states.upper, largest]).upper
    if not np.all(np.r_[room, abs(starts).ravel()] < 1e50):
        raise UnsupportedError("the traces of its rounded constants have no bound")
    known = [*map(variable, range(1, 1 + len(basis) + len(steering))), ONE]
    rows = [combination(row, known) + variable(len(known) + k) for k, row in enumerate(matrix)]
    problem = copy.copy(model.problem)
    gone = (
        "constraint",
        "state_names",
        "control_names",
        "jump",
        "terminal_cost",
        "ends",
        "usual_controls",
    )
    assign(
        problem,
        dynamics=Derived(rows),
        start=Box(*starts),
        states=Box(np.full(len(basis), -np.inf), np.inf),
        controls=Product(*factors_of(model, steering), Box(-room, room)),
        target=Box(*ends),
        horizon=min(until, model.horizon),
        obstacles=(),
        periodic=(),
        **dict.fromkeys(gone),
    )
    image = [variable(0), *(_as_node(reader.symbols, p) for p in basis)]
    image += [*(variable(1 + model.size + i) for i in steering), *[ZERO] * len(basis)]
    return Image(build_model(problem), image)


def _linear_span(
    symbols: Symbols,
    rates: dict[int, Polynomial],
    denominator: Polynomial,
    inputs: list[Polynomial],
) -> tuple[list[Polynomial], list[list[Fraction]], list[Polynomial]]:
    """A basis; each one's rate in it and in the `inputs`; and the numerator of what that leaves."""
    ring, rates = symbols.ring, symbols.with_circles(rates)
    degree = next((d for d in _DEGREES if math.comb(len(rates) + d, d) <= _MOST_MONOMIALS), 1)
    monomials = (
        m
        for d in range(degree)
        for m in itertools.combinations_with_replacement(sorted(rates), d + 1)
    )
    basis = [{m: Fraction(1)} for m in monomials if ring.reduced(m).keys() == {m}]
    while True:
        allowed: dict[Hashable, Vector] = {}
        for k, known in enumerate([*inputs, *basis]):
            _extend(allowed, _rest(allowed, _vector(ring.times(denominator, known), k)))
        speeds = [ring.along(p, rates) for p in basis]
        rests = [_rest(allowed, _vector(speed)) for speed in speeds]
        span, kept = dict[Hashable, Vector](), []
        for k, rest in enumerate(rests):
            own = _rest(
                span, {key: c for key, c in rest.items() if key[0] == 0} | {(1, k): Fraction(1)}
            )
            if not _extend(span, own):
                kept.append(plus(*(scaled(basis[j], c) for (_, j), c in own.items())))
        if len(kept) == len(basis):
            break
        basis = kept
    order = [*range(len(inputs), len(inputs) + len(basis)), *range(len(inputs))]
    matrix = [[-rest.get((1, k), Fraction(0)) for k in order] for rest in rests]
    explained = (plus(*map(scaled, [*basis, *inputs], row)) for row in matrix)
    traces = [
        plus(speed, ring.times(denominator, own, number(-1)))
        for speed, own in zip(speeds, explained, strict=True)
    ]
    return basis, matrix, traces


def _vector(polynomial: Polynomial, number: int | None = None) -> Vector:
    record = {} if number is None else {(1, number): Fraction(1)}
    return {(0, m): c for m, c in polynomial.items()} | record


def _rest(span: dict[Hashable, Vector], vector: Vector) -> Vector:
    """Gauss's elimination, in which what all but cancels is dropped. The traces are found anew."""
    for key, known in span.items():
        if key in vector:
            less = plus(vector, scaled(known, -vector[key]))
            vector = {
                k: c for k, c in less.items() if abs(c) > _TRACE * abs(vector.get(k, Fraction(0)))
            }
    return vector


def _extend(span: dict[Hashable, Vector], rest: Vector) -> bool:
    """Unless only its record is left."""
    if not (keys := [key for key in rest if key[0] == 0]):
        return False
    pivot = max(keys, key=lambda key: (len(key[1]), key))
    span[pivot] = scaled(rest, 1 / rest[pivot])
    return True


def _ranges(symbols: Symbols, polynomials: list[Polynomial], states: np.ndarray) -> np.ndarray:
    box = symbols.domain.copy()
    box[:, 1 : 1 + states.shape[1]] = states
    found = [symbols.enclosure(p, box[..., None]) for p in polynomials]
    return np.array([[own.lower[0] for own in found], [own.upper[0] for own in found]])


def _as_node(symbols: Symbols, polynomial: Polynomial) -> Node:
    nodes = {i: node for i, node in enumerate(symbols.nodes) if node is not None}
    return total(
        float(c) * functools.reduce(mul, map(nodes.__getitem__, m), ONE)
        for m, c in polynomial.items()
    )
