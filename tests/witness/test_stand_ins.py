"""Each stand-in, by itself, against true paths; and against a path that is just false."""

import collections
import contextlib
import dataclasses

import false_proofs as cases
import generated_paths
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import inf

import mintime_jax as mt
from mintime_jax.certify.core import core_of
from mintime_jax.certify.memory import Memory
from mintime_jax.certify.reach import reach_of
from mintime_jax.certify.relaxation import relaxed
from mintime_jax.certify.squares.proof import SquaresCertificate
from mintime_jax.certify.track.proof import cells_of
from mintime_jax.certify.tube.proof import TubeCertificate, shortened, simplified_on
from mintime_jax.errors import UnsupportedError
from mintime_jax.expression.algebra.simplified import simplified
from mintime_jax.expression.formula import Formula
from mintime_jax.model.build import build_model
from mintime_jax.model.domain import way_of
from mintime_jax.model.relaxation import Relaxation
from mintime_jax.model.tracing import trace
from mintime_jax.runtime.clock import Clock
from mintime_jax.simulation.simulate import simulate
from mintime_jax.witness.boxes import Corridors, TheReach, TrackCells
from mintime_jax.witness.formulas import MultipliedOut, PolynomialModel, agree
from mintime_jax.witness.paths import path_of, random_path
from mintime_jax.witness.relaxations import TheCore, TheRelaxation

pytestmark = pytest.mark.usefixtures("float64")


def stand_ins(model, horizon):
    """All that can be made for this problem."""
    memory = Memory(model)

    def squares():
        heading = SquaresCertificate(0.0, horizon, horizon, None)
        checker = heading.planted(memory, Clock.endless()).contractor
        yield Corridors(horizon, lambda: [checker.root])
        yield PolynomialModel(checker.lifted)

    def tubes():
        for is_simplified in (False, True):
            heading = TubeCertificate(0.0, horizon, horizon, 8, 2, (), None, is_simplified)
            root = heading.planted(memory, Clock.endless())
            yield Corridors(horizon, lambda root=root: root.corridors)
        yield MultipliedOut(model, shortened(memory, horizon), simplified_on(memory, horizon))

    def tracks():
        for state, sign in ((state, sign) for state in range(model.size) for sign in (1, -1)):
            first, last = way_of(model, state, sign)
            if not first < last < inf:
                continue
            knots = np.r_[np.linspace(first, last, 16, endpoint=False), last]
            for rounds in ((knots,), (knots,) * 4):
                if (cells := cells_of(memory, state, sign, rounds)) is not None:
                    yield TrackCells(model, state, sign, cells, len(rounds) > 1)

    def plain():
        yield TheReach(model, reach_of(model, horizon, is_refined=False))

    yield TheReach(model, reach_of(model, horizon, is_refined=True))
    for kind in (plain, tubes, squares, tracks):
        with contextlib.suppress(UnsupportedError):
            yield from kind()


def paths_of(model, ts, us):
    known, rng = simulate(model, np.array(ts, float), np.array(us, float)), np.random.default_rng(0)
    assert known.ok
    trials = filter(None, (random_path(model, ts[-1], rng) for _ in range(3)))
    return [path_of(model, known), *(trial.path for trial in trials)]


def misses(model, paths, tested):
    for stand_in in stand_ins(model, model.horizon):
        tested[stand_in.name] += 1
        with np.errstate(all="ignore"):
            if not (stand_in.holds_samples() and all(map(stand_in.holds, paths))):
                yield stand_in.name


@pytest.mark.parametrize(
    "seeds",
    [
        range(8),
        *(pytest.param(range(k, k + 50), marks=pytest.mark.slow) for k in range(8, 508, 50)),
    ],
    ids=str,
)
def test_generated_problems(seeds):
    tested, faults = collections.Counter(), []
    for seed in seeds:
        problem, ts, us = generated_paths.generate(seed)
        model = build_model(problem)
        faults += [(seed, name) for name in misses(model, paths_of(model, ts, us), tested)]
    assert faults == []
    assert len(tested) == 5 and min(tested.values()) >= len(seeds) / 4


@pytest.mark.parametrize(
    ("make", "ts", "us", "horizon"),
    [
        (cases.guarded_drag, [0, 1.5], [[1]], 1.55),
        (cases.one_way_angle, [0, 0.7, 13.6], [[1, 1], [1, 0]], 14),
        (cases.brief_tide, [0, cases.brief_tide().time], [[0.5, 0]], 1),
        (cases.kink_on_a_circle, [0, 1.2], [[-1]], 3),
    ],
)
def test_hard_cases(make, ts, us, horizon):
    model = build_model(dataclasses.replace(make().problem, horizon=horizon))
    assert list(misses(model, paths_of(model, ts, us), collections.Counter())) == []


BOX = np.array([[0, -2, 0, -1], [1, 3, 6, 1.0]])
STEPS = [
    *(lambda a, b, term=term: term(jnp, a, b) for term in generated_paths.TERMS),
    *(lambda a, b, wave=wave: wave(jnp, a, b) for wave in generated_paths.WAVES),
    lambda a, b: a * b - 0.3,
    lambda a, b: a / (b - 0.2),
    lambda a, b: jnp.sqrt(0.7 + a * a) * b,
    lambda a, b: b / jnp.sqrt(3 + jnp.cos(a)) / jnp.sqrt(6 + 2 * jnp.cos(a)),
    lambda a, b: jnp.sqrt(2 + 2 * a * a) - jnp.sqrt(1 + a * a) * b,
    lambda a, b: jnp.cos(a - 2 * b),
    lambda a, b: jnp.clip(a, -2, 3) + abs(b),
    lambda a, b: jnp.where(a * a + 0.1 > 0, b, jnp.log(a)),
    lambda a, b: jnp.where(a > 0.5, b, 2 * a),
    lambda a, b: (2 + a * a) ** -1.5 + b,
    lambda a, b: jnp.hypot(a, b) ** 2,
    lambda a, b: jnp.where(jnp.isnan(jnp.sqrt(a) ** 2), 1, b),
]


def random_formula(seed):
    choices = np.random.default_rng(seed).integers(0, 999, (4, 3))

    def program(t, x, u):
        values = [t, x[0], x[1], u[0]]
        for step, a, b in choices:
            values.append(STEPS[step % len(STEPS)](*(values[k % len(values)] for k in (a, b))))
        return values[-3:]

    return trace("dynamics", program, 2, 1).expressions()


@pytest.mark.parametrize(
    "seeds",
    [
        range(60),
        *(pytest.param(range(k, k + 1000), marks=pytest.mark.slow) for k in range(60, 5060, 1000)),
    ],
    ids=str,
)
def test_generated_formulas(seeds):
    points, changed, faults = np.random.default_rng(0).uniform(*BOX, (200, 4)).T, 0, []
    for seed in seeds:
        with contextlib.suppress(UnsupportedError):  # it is too long to be multiplied out
            short = simplified(rates := random_formula(seed), BOX)
            faults += [seed] * (not agree(rates, short, points))
            wanted, found = (Formula.of(nodes).on_host(points) for nodes in (rates, short.rates))
            assert np.isfinite(found[np.isfinite(wanted)]).all(), seed
            changed += sum(a is not b for a, b in zip(rates, short.rates, strict=True))
    assert faults == []
    assert changed > len(seeds) / 2


def block_of(model, *states):
    return relaxed(Memory(model), Relaxation("block", block=states))


def cart(push=1.0, **more):
    """Its third state is on its own. Under full force it arrives at the time 1."""

    def rates(t, x, u):
        return [x[1], push * u[0] + 1 + 0 * jnp.cos(x[2]), u[1] + 0.1 * x[2] ** 2]

    sets = (
        mt.Box([0, 0, -1], [3, 9, 1]),
        mt.Box([-1, -1], 1),
        mt.Box([1, -inf, -inf], [1, inf, inf]),
    )
    return build_model(mt.Problem(rates, [0, 0, 0], *sets, horizon=1.05, **more))


def test_each_refuses_the_path_of_a_stronger_cart():
    model, stronger = cart(), cart(2.0)
    (true, *_), (false, *_) = (
        paths_of(own, [0, (2 / (1 + push)) ** 0.5], [[1, 0]])
        for own, push in ((model, 1), (stronger, 2))
    )
    boxes = [one for one in stand_ins(model, 1.05) if isinstance(one, TheReach | Corridors)]
    boxes += [one for one in stand_ins(model, 1.05) if isinstance(one, TrackCells) and one.is_swept]
    assert {type(one) for one in boxes} == {TheReach, Corridors, TrackCells}
    assert all(one.holds(true) and not one.holds(false) for one in boxes)
    # A formula is held against the problem's own, so it is the stand-in that must be another's.
    (lifted,) = (one.lifted for one in stand_ins(model, 1.05) if isinstance(one, PolynomialModel))
    assert PolynomialModel(lifted).holds(true)
    lifted.model = stronger
    assert not PolynomialModel(lifted).holds(true)
    for other in (model, stronger):
        short = MultipliedOut(
            other, shortened(Memory(model), 1.05), simplified_on(Memory(model), 1.05)
        )
        assert short.holds(true) == short.holds_samples() == (other is model)
        assert TheRelaxation(other, block_of(model, 2)).holds(true)


def test_a_block_must_keep_the_rates_and_add_no_limit():
    def model(push=1.0, **more):
        sets = mt.Box([-2, -2], 2), mt.Box([-1, -1], 1), mt.Box([1, -inf], inf)
        return build_model(mt.Problem(lambda t, x, u: [push * u[0], u[1]], [0, 0], *sets, **more))

    (path, *_), whole = paths_of(model(), [0, 1], [[1, 0]]), model()
    others = whole, model(1.01), model(constraint=lambda t, x, u: u[0] - 0.99)
    verdicts = [TheRelaxation(whole, block_of(other, 0)).holds(path) for other in others]
    assert verdicts == [True, False, False]


def test_a_core_must_hold_all_that_it_leaves_over():
    def model(speed):
        def rates(t, x, u):
            return [speed * jnp.cos(x[2]), speed * jnp.sin(x[2]), u[0]]

        sets = mt.Box([-9, -9, -4], [9, 9, 4]), mt.Box(-1, 1), mt.Box([2, 0, -inf], [3, 1, inf])
        return build_model(mt.Problem(rates, [0, 0, 0], *sets, via=[mt.Box([1, -1, -inf], inf)]))

    is_followed, (rates, _), _, (controls, _), *_ = core_of(Memory(model(1.0)), 0, 2)
    for speed in (1.0, 1.01):
        phase = model(speed).linked[0]
        path = random_path(phase, 1.0, np.random.default_rng(0)).path
        assert TheCore(phase, is_followed, rates, controls).holds(path) == (speed == 1)
