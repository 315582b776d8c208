"""Single steps of the tube, the track, the squares and the ladder. Each meets a false claim too."""

from fractions import Fraction

import numpy as np
import pytest
from numpy import inf
from reference import line

import mintime_jax as mt
from mintime_jax.arithmetic import taylor
from mintime_jax.arithmetic.expansion import Expansion
from mintime_jax.arithmetic.midrad import MidRad
from mintime_jax.arithmetic.polynomial import Ring
from mintime_jax.arithmetic.quadratic import Model, lower_bound
from mintime_jax.certify.chosen_reach import reach
from mintime_jax.certify.core import core_of
from mintime_jax.certify.corridors.corridor import first_corridor
from mintime_jax.certify.corridors.tree import Op, Step
from mintime_jax.certify.durations.span import STEPS, Span
from mintime_jax.certify.ladder import proof
from mintime_jax.certify.memory import Memory
from mintime_jax.certify.squares import barrier
from mintime_jax.certify.squares.proof import SquaresCertificate
from mintime_jax.certify.squares.remainders import with_remainder
from mintime_jax.certify.track.proof import cells_of
from mintime_jax.certify.track.slabs import Limits
from mintime_jax.certify.tube.contractor import Relaxer
from mintime_jax.certify.tube.proof import TubeCertificate
from mintime_jax.expression.algebra.simplified import Simplified
from mintime_jax.expression.algebra.symbols import Symbols
from mintime_jax.expression.node import apply, variable
from mintime_jax.methods.squares.points import value_at
from mintime_jax.model.build import build_model
from mintime_jax.model.domain import Boxes
from mintime_jax.model.links import whole_box
from mintime_jax.runtime.clock import Clock
from mintime_jax.value.axis import make_axis
from mintime_jax.value.basis import ProductBasis
from mintime_jax.value.function import ValueFunction
from mintime_jax.value.relaxation import support

pytestmark = pytest.mark.usefixtures("float64")

HEADING = TubeCertificate(0.0, 1.5, 1.5, 4, 1, ())


def memory_of(problem):
    return Memory(build_model(problem))


def test_a_corridor_allows_for_the_error_of_a_shortened_formula():
    memory = memory_of(line())
    slower = [0.5 * memory.model.dynamics[0]]
    first = first_corridor(memory.model, reach(memory, 1.5), 1.5, 4)
    assert Relaxer(memory, 1, Simplified(slower, np.zeros(1))).propagate(first).is_empty
    assert Relaxer(memory, 1, Simplified(slower, np.full(1, 0.5))).propagate(first).earliest <= 1


@pytest.mark.parametrize("side", [0, 1])
def test_a_bound_is_taken_only_if_its_dual_vector_proves_it(side):
    root = HEADING.planted(memory_of(line()), Clock.endless())
    dual, edge = np.zeros(root.judge.size), root.corridors[0].knots[side, 2, 1]
    outward = 1e-6 * (2 * side - 1)
    assert not root.take(Step(Op.BOUND, 2, 1, side, edge - outward, dual))
    assert root.take(Step(Op.BOUND, 2, 1, side, edge + outward, dual))


def test_a_dual_bound_allows_for_its_own_rounding():
    judges, rng = (
        HEADING.planted(memory_of(line()), Clock.endless()).judge.parts[0],
        np.random.default_rng(0),
    )
    for _ in range(20):
        knots, objective = np.sort(rng.normal(size=(2, 5, 2)), axis=0), rng.normal(size=(5, 2))
        corners = np.where(objective > 0, knots[1], knots[0])
        true = sum(
            map(Fraction.__mul__, map(Fraction, objective.flat), map(Fraction, corners.flat))
        )
        bound = judges.most(knots, objective, np.zeros(judges.relaxation.dual_size))
        assert true <= Fraction(bound) < true + Fraction(1e-10)


@pytest.mark.parametrize("weight", [1, -1])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_hull_holds_a_parabola_at_its_points_and_between(sign, weight):
    checker = Relaxer(memory_of(line(lambda t, x, u: u + sign * x * x)), 1)
    places, tilts = np.linspace(0, 1, 1001)[:, None], np.linspace(-2, 2, 401)
    slopes, weights = np.stack([0 * tilts, tilts], axis=1), np.tile([0.0, weight], (401, 1))
    found = support(checker.flow(np.array([[[0.0, 0]], [[1, 1.0]]])), slopes[None], weights[None])
    spare = found[0] - np.max(tilts * places + weight * sign * places**2 + 1, axis=0)
    assert 0 <= spare.min() <= spare.max() < 1e-2


def test_a_track_is_not_swept_if_its_state_may_turn_back():
    """Backing up gives it a run-up, so that it passes its start at speed."""

    def cells(least_speed):
        sets = mt.Box([-9, least_speed], 9), mt.Box(-1, 1), mt.Box([1, -inf], inf)
        memory = memory_of(mt.Problem(lambda t, x, u: [x[1], u[0]], [0, 0], *sets))
        return cells_of(memory, 0, 1, (np.linspace(0, 1, 9),) * 2)

    assert cells(-9) is None
    assert 0 < cells(0).lower_bound <= 2**0.5


def test_only_forbidden_controls_are_shaved_off():
    model = build_model(line(constraint=lambda t, x, u: u[0] - 0.1 * x[0] - 0.3))
    slab = whole_box(model)
    slab[:, :2] = [[0, 0], [1, 1]]
    shaved, is_left = Limits(model).shaved(slab[..., None])
    assert is_left.all() and shaved[0, 2, 0] == -1 and 0.4 <= shaved[1, 2, 0] < 0.41


@pytest.mark.parametrize("slope", [2, -2])
def test_the_least_of_a_line_is_at_its_lower_end(slope):
    symbols = Symbols(np.array([[-1.0], [3.0]]))
    least = symbols.least({(0,): Fraction(slope), (): Fraction(1)})
    assert least == pytest.approx(1 + min(-slope, 3 * slope)) and least <= 1 + min(
        -slope, 3 * slope
    )


def test_a_remainder_holds_what_its_fit_leaves():
    box, places = np.array([[0.0], [6.0]]), np.linspace(0, 6, 2001)
    fit = with_remainder(apply("tanh", variable(0)), 1, box, {0})
    lower, upper = (value_at(fit, np.stack([places, side + 0 * places])) for side in (-1, 1))
    assert np.all((lower <= np.tanh(places)) & (np.tanh(places) <= upper))
    assert (upper - lower).max() < 0.3


def test_an_expansion_is_bounded_on_its_box():
    rng, monomials = np.random.default_rng(0), [(), (0,), (1,), (0, 1), (0, 0), (0, 1, 1)]
    extents, values = np.sort(rng.normal(size=(2, 2, 50)), axis=0), rng.normal(size=(6, 50))
    total = Expansion(Ring({}), 50)
    total.add(monomials, MidRad.of(values.T), {(): np.ones(1)})
    points = rng.uniform(*extents, (500, 2, 50))
    seen = sum(c * points[:, list(m)].prod(axis=1) for m, c in zip(monomials, values, strict=True))
    assert np.all(seen <= total.most(extents))


@pytest.mark.parametrize("speed", [1.0, 0.5])
def test_a_costate_pays_for_what_it_loses_on_the_way(speed):
    """`V = t - x / speed`. One that supposes too low a speed falls along the fastest path."""
    heading = SquaresCertificate(0.0, 3.0, 3.0, None)
    checker = heading.planted(memory_of(line()), Clock.endless()).contractor
    centre, scale = checker.lifted.centre[1], checker.lifted.scale[1]
    values = np.array([[t - centre / speed, -scale / speed] for t in (0, 3.0)])
    claimed = barrier.BarrierFunction(np.array([0, 3.0]), 0, ((), (1,)), values, (), ())
    proved = barrier.earliest(checker.lifted, checker.root, claimed)
    assert proved <= 1 and (speed < 1 or proved > 0.999)


def test_a_cores_box_holds_the_peak_of_its_rest():
    def rates(t, x, u):
        return [x[1], u[0] * x[2] * (2 - x[2]), u[1]]

    sets = mt.Box([-9, -9, 0], [9, 9, 2]), mt.Box([0, -1], 1), mt.Box([2, -inf, -inf], inf)
    problem = mt.Problem(rates, [0, 0, 0], *sets, via=[mt.Box([1, -inf, -inf], inf)])
    assert 1 <= core_of(memory_of(problem), 0, 2).controls[0].upper.max() < 1.1


def test_a_span_allows_for_the_bulge_between_its_corners():
    """A coasting oscillator is at its furthest within the box of durations, and at no corner."""
    sets = mt.Box([-9, -9], 9), mt.Box(0, 0), mt.Box([-9, -9], 9)
    gate = mt.Box([0.999, -inf], inf)
    problem = mt.Problem(lambda t, x, u: [x[1], u[0] - x[0]], [0, 1], *sets, via=[gate])
    boxes = np.array([[[STEPS * 3 // 8]], [[STEPS * 5 // 8]]])
    multipliers = np.array([[[50.0, 0], [0, 0]]])
    assert Span(memory_of(problem), 0, 1, np.pi).bounds(boxes, multipliers) <= np.arcsin(0.999)


def test_a_quadratic_is_bounded_with_its_mixed_terms():
    rng = np.random.default_rng(0)
    linear, quadratic, none = rng.normal(size=(3, 99)), rng.normal(size=(6, 99)), np.zeros(99)
    bound = lower_bound(np, Model(none, linear, quadratic, 0 * linear, none))
    xi, (first, second) = rng.uniform(-2, 2, (500, 3, 1)).clip(-1, 1), taylor.pairs(3)
    seen = (linear * xi).sum(axis=1) + (quadratic * xi[:, first] * xi[:, second]).sum(axis=1)
    assert np.all(bound <= seen)


@pytest.mark.parametrize("sign", [1, -1])
def test_leaving_a_value_functions_box_counts_as_arriving(sign):
    """`V = 9 - sign * x` keeps the path inequality, and the target lies beyond its box."""
    memory = memory_of(line(states=mt.Box(-2, 2), target=[sign]))
    ends = sorted([-2 * sign, 0.5 * sign])
    basis = ProductBasis((make_axis("chebyshev", 1, [0, 5]), make_axis("chebyshev", 1, ends)))
    tube, certifier = Boxes(np.array([[0, -2.0]]), np.array([[5, 2.0]])), "taylor"
    for front, expected in ((9.0, False), (0.5, True)):
        value = ValueFunction(basis, np.array([front + 0.75, 0, -1.25 * sign]))
        certificate = proof.LadderCertificate(value, 5.0, 5.0, front - 1e-6, 1e-6, 1e-6)
        searching = proof.make_certifier(certifier, memory.model)
        assert (
            proof.check(memory, certificate, tube, searching, Clock.endless(), inf).holds
            is expected
        )
