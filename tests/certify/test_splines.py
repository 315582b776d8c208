"""Each step of the splines' checker, against samples; and claims that are just false."""

import dataclasses
from fractions import Fraction
from math import comb

import jax.numpy as jnp
import numpy as np
import pytest
from numpy import inf, pi

import mintime_jax as mt
from mintime_jax.arithmetic import bernstein
from mintime_jax.certify.certificate import prove_again
from mintime_jax.certify.memory import Memory
from mintime_jax.certify.splines import bounds, cover
from mintime_jax.certify.splines.pieces import Pieces
from mintime_jax.certify.splines.proof import Scope, SplinesCertificate, Subsolution
from mintime_jax.model.build import build_model
from mintime_jax.runtime.clock import Clock
from mintime_jax.value.axis import make_axis
from mintime_jax.value.spline import Spline
from mintime_jax.witness.witness import Witness

pytestmark = pytest.mark.usefixtures("float64")

ENDLESS, SQUARE = Clock.endless(), mt.Box([-2, -2], 2)
TABLE = mt.Table([np.linspace(-2, 2, 9)], np.cos(np.arange(9.0) ** 2))


def plane(dynamics, controls, **fields):
    return mt.Problem(
        dynamics, [-1.5, 0.1], fields.pop("states", SQUARE), controls, [1.5, 0], **fields
    )


PROBLEMS = {
    "periodic": lambda: mt.problems.get("pendulum"),
    "a ball": lambda: plane(
        lambda t, x, u: [u[0] + jnp.sin(3 * x[1]), u[1] * x[0]], mt.Ball([0.2, 0], 1)
    ),
    "a heading": lambda: plane(
        lambda t, x, u: [jnp.cos(u[0]) * x[1], jnp.sin(u[0] + t)], mt.Box(-2, 2)
    ),
    "a table": lambda: plane(
        lambda t, x, u: [u[0] + TABLE(x[1]), u[1] * abs(x[0])],
        mt.Finite([[1, 0], [0, 1], [-1, -2]]),
    ),
    "a squared ball": lambda: plane(lambda t, x, u: [u[0] * u[1], u[1]], mt.Ball([0, 0], 1)),
    "a cost": lambda: plane(
        lambda t, x, u: [x[1], u[0] - jnp.sin(x[0])],
        mt.Box(-2, 2),
        running_cost=lambda t, x, u: 0.05 + (x[0] - 0.3) ** 2 + jnp.cos(x[1]) ** 2 * u[0] ** 2,
        horizon=1,
    ),
    "limits": lambda: plane(
        lambda t, x, u: [x[1], u[0] * jnp.exp(x[0] / 2)],
        mt.Box(-9, 9),
        obstacles=[mt.Ball([0, 0], 0.8), mt.Box([-2, 1], [0.5, 1.6])],
        constraint=lambda t, x, u: [abs(u[0]) - 1 - x[1] ** 2, x[0] - x[1] - 2.5],
    ),
}


def random_spline(model, rng, degree, variables):
    box, axes = np.c_[[0, 1], [model.system.lower, model.system.upper]], []
    for i in variables:
        knots = np.r_[box[0, i], np.sort(rng.uniform(*box[:, i], 4)), box[1, i]]
        axes.append(
            make_axis("periodic" if i - 1 in model.system.periodic else "spline", degree, knots)
        )
    return Spline(tuple(axes), rng.normal(size=[axis.size for axis in axes]), variables)


def admissible_points(model, rng, count):
    system, size = model.system, model.size
    xs = rng.uniform(system.lower, system.upper, (count, size)).T
    points = np.vstack([rng.uniform(0, 1, count), xs, system.controls.random(rng, count)])
    is_free = model.is_free(points[: 1 + size])
    return points[
        :, is_free & (np.all(model.mixed_values(points) <= 0, axis=0) if model.mixed else True)
    ]


@pytest.mark.parametrize("degree", range(8))
def test_bernsteins_coefficients_are_those_of_exact_arithmetic(degree):
    wanted = np.random.default_rng(degree).integers(-9, 9, degree + 1)
    places = [Fraction(k, degree or 1) for k in range(degree + 1)]
    values = [
        sum(int(c) * comb(degree, j) * z**j * (1 - z) ** (degree - j) for j, c in enumerate(wanted))
        for z in places
    ]
    found = bernstein.coefficients(np, np.array(values, float)[:, None])[:, 0]
    assert np.all(abs(found - wanted) <= bernstein.allowance([degree], 9.0) / 100)


@pytest.mark.parametrize(("size", "arcs"), [(1, 2), (2, 2), (2, 5), (3, 3), (4, 4)])
def test_a_polytope_holds_its_ball(size, arcs):
    directions = np.random.default_rng(0).normal(size=(20_000, size))
    supports = (directions @ (cover._round(np.ones(size), 2.0, arcs) - 1)).max(axis=1)
    assert np.all(supports >= 2 * np.linalg.norm(directions, axis=1))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", PROBLEMS)
def test_no_admissible_point_falls_faster_than_the_bound(kind, degree):
    rng, model = np.random.default_rng(degree), build_model(PROBLEMS[kind]())
    spline = random_spline(
        model, rng, degree, (0, 1, 2) if kind == "a heading" and degree == 1 else (1, 2)
    )
    own = Scope(1.0, True).cover(Memory(model), 0, spline, cover.Fineness(4000, 6), ENDLESS)
    points = admissible_points(model, rng, 100_000)
    rates = np.vstack([np.ones(points.shape[1]), model.original.on_host(points)])[
        list(spline.variables)
    ]
    here, step = points[list(spline.variables)], 1e-7
    falls = (spline.at(np, here) - spline.at(np, here + step * rates)) / step
    coarse, fine = (
        bounds.fastest_fall(own, spline, lambda seen: 1.01 * seen, n, ENDLESS)[0]
        for n in (0, 10**5)
    )
    assert falls.max() * (1 - 1e-5) <= min(fine, coarse)
    assert fine < 2 * falls.max()


@pytest.mark.parametrize("kind", ["limits", "a squared ball"])
def test_the_pieces_hold_every_admissible_point_and_little_else(kind):
    rng, model = np.random.default_rng(0), build_model(PROBLEMS[kind]())
    spline = random_spline(model, rng, 1, (1, 2))
    own = Scope(1.0, True).cover(Memory(model), 0, spline, cover.Fineness(5000, 3), ENDLESS)
    points, (lower, upper) = (
        admissible_points(model, rng, 4000)[..., None],
        own.flow.boxes[:, :, None],
    )
    assert np.all((lower <= points) & (points <= upper), axis=0).any(axis=1).all()
    assert np.prod(upper - lower, axis=0).sum() < 0.9 * np.prod(np.ptp(own.domain, axis=0))


def test_a_range_holds_the_values_on_any_box():
    rng, model = np.random.default_rng(0), build_model(PROBLEMS["periodic"]())
    spline, boxes = (
        random_spline(model, rng, 2, (1, 2)),
        np.sort(rng.uniform(-3, 3, (2, 3, 50)), axis=0),
    )
    pieces = Pieces.of(spline, boxes)
    least, most = bounds.range_on(spline, pieces)
    values = np.array([spline.at(np, rng.uniform(*pieces.boxes[:, 1:])) for _ in range(30)])
    assert np.all((least <= values) & (values <= most))
    areas = np.bincount(pieces.owners, np.prod(np.ptp(pieces.boxes[:, 1:], axis=0), axis=0))
    np.testing.assert_allclose(areas, np.prod(np.ptp(boxes[:, 1:], axis=0), axis=0))


def walker(speed=lambda x: 1.0, **fields):
    fields = {"start": [0], "states": mt.Box(-9, 9), "target": [2]} | fields
    return mt.Problem(lambda t, x, u: speed(x[0]) * u, controls=mt.Box(-1, 1), **fields)


def ramp(knots, values, pace=1 + 1e-6, excess=1e-6):
    spline = Spline((make_axis("spline", 1, knots),), np.array(values, float), (1,))
    return Subsolution(spline, cover.Fineness(100, 2), pace, excess)


def is_proved(problem, bound, *layers):
    proof = SplinesCertificate(bound, 8.0, layers)
    return prove_again(Memory(build_model(problem)), proof, "taylor", ENDLESS)[0] == bound


TRUE = ramp([-9, 2, 9], [11, 0, 7])


def spike(x):
    return 1 + 1e4 * jnp.exp(-(((x - 0.7318) / 1e-6) ** 2))


def test_a_true_claim_stands():
    assert is_proved(walker(), 1.999, TRUE)
    assert is_proved(
        walker(terminal_cost=lambda x: 1 + x[0] ** 2),
        6.99,
        ramp([-9, 2, 9], [16, 5, 12], excess=1e-4),
    )
    assert is_proved(
        walker(via=[mt.Box(-1, -1)]), 3.999, ramp([-9, -1, 9], [11, 3, 13], excess=1e-4), TRUE
    )


@pytest.mark.parametrize(
    ("fields", "bound", "layers"),
    [
        ({}, 2.001, [TRUE]),
        ({}, 1.9, [ramp([-9, 2, 9], [11.1, 0, 7])]),
        ({}, 1.9, [ramp([-9, 2, 9], [11.1, 0.1, 7])]),
        ({}, 1.9, [ramp([-9, 2, 9], [11, 0, np.nan])]),
        ({}, 1.9, [TRUE._replace(pace=0.99)]),
        ({}, 1.9, [ramp([-1, 2, 9], [3, 0, 7])]),  # a path may leave its box
        ({}, 1.9, [ramp([1, 2, 9], [0, 0, 7])]),  # or begin outside
        (
            {"speed": lambda x: 1 + x**3 / 100, "states": mt.Box(-2, 2)},
            1.9,
            [ramp([-2, 2], [4, 0])],
        ),
        ({"speed": spike}, 1.9, [TRUE]),
        ({"speed": lambda x: 1.01}, 1.9, [TRUE]),
        ({"start": mt.Box(0, 0.5)}, 1.9, [TRUE]),
        ({"target": lambda x: (x[0] - 2) ** 2 - 0.04}, 1.7, [TRUE]),
        ({"periodic": [0]}, 1.9, [TRUE]),
        ({"via": [mt.Box(-1, -1)]}, 1.9, [TRUE]),
        ({"via": [mt.Box(-1, -1)]}, 3.9, [ramp([-9, -1, 9], [11.1, 3.1, 13.1]), TRUE]),
        (
            {"via": [mt.Phase([-1], jump=lambda t, x: x + 2)]},
            3.9,
            [ramp([-9, -1, 9], [11, 3, 13], excess=1e-4), TRUE],
        ),
        ({"terminal_cost": lambda x: x[0] ** 2}, 5.9, [ramp([-9, 2, 9], [16, 5, 12])]),
    ],
)
def test_a_false_one_does_not(fields, bound, layers):
    assert not is_proved(walker(**fields), bound, *layers)


def test_a_path_may_slide_between_two_walls():
    walls = [mt.Box([-1, 0], [1, inf]), mt.Box([-1, -inf], [1, 0])]
    problem = plane(lambda t, x, u: u, mt.Box([-1, -1], 1), obstacles=walls)
    axes = make_axis("spline", 1, [-2, -0.5, 0.5, 2]), make_axis("spline", 1, [-2, 0, 2])
    spline = Spline(axes, np.outer([7.0, 7, 0, 0], np.ones(3)), (1, 2))
    assert not is_proved(problem, 6.0, TRUE._replace(spline=spline))
    closed = dataclasses.replace(problem, obstacles=[mt.Box([-1, -inf], [1, inf])])
    assert is_proved(closed, 6.0, TRUE._replace(spline=spline))


def test_the_target_counts_on_both_sides_of_a_seam():
    problem = walker(states=mt.Box(-pi, pi), periodic=[0], target=mt.Box(2.5, 2 * pi - 1))
    axis = make_axis("periodic", 1, [-pi, -1, 0, 2.5, pi])
    for values, stands in ([0, 0, 1, 0], True), ([0, 1, 2, 0], False):
        layer = TRUE._replace(spline=Spline((axis,), np.array(values, float), (1,)))
        assert is_proved(problem, 0.99, layer) == stands


def test_the_witness_sees_a_pace_that_is_too_low():
    witness = Witness(Memory(build_model(walker())), ENDLESS)
    assert witness.objection(SplinesCertificate(1.9, 8.0, (TRUE,)), None) == ""
    false = SplinesCertificate(1.9, 8.0, (ramp([-9, 0, 9], [0, 18, 0]),))
    assert "a spline's pace" in witness.objection(false, None)
