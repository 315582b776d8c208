"""The bounds that span several phases, each by itself and against claims that are just false."""

import jax.numpy as jnp
import numpy as np
import phase_cases as cases
import pytest
import scipy.linalg

import mintime_jax as mt
from benchmarks.models import gates
from mintime_jax.certify.durations.span import STEPS, Span
from mintime_jax.certify.memory import Memory
from mintime_jax.certify.relaxation import RelaxationCertificate
from mintime_jax.loop.state import SolverState
from mintime_jax.model.build import build_model
from mintime_jax.runtime.clock import Clock

pytestmark = pytest.mark.usefixtures("float64")


def test_no_multipliers_rule_out_a_true_path():
    """An oscillator with a jump. Its sets are wherever a random control has taken it."""
    rng, horizon = np.random.default_rng(0), 6.0
    generator = np.array([[0, 1, 0, 0.1], [-1, -0.2, 1, 0], [0] * 4, [0] * 4])
    jump = np.array([[1, 0.3, 0.5], [0, -0.8, 0]])
    for _ in range(6):
        steps, x, ends = rng.integers(1, STEPS // 2, 2), np.array([1.0, 0]), []
        for duration in steps * horizon / STEPS:
            x = (scipy.linalg.expm(generator * duration) @ np.r_[x, rng.choice([-1, 1]), 1])[:2]
            ends.append(mt.Ball(x, 1e-6))
            x = jump @ np.r_[x, 1]
        phase = mt.Phase(ends[0], jump=lambda t, x: jump @ jnp.append(x, 1))
        sets = mt.Box([-50, -50], 50), mt.Box(-1, 1), ends[1]
        problem = mt.Problem(
            lambda t, x, u: generator[:2] @ jnp.hstack([x, u, 1]), [1, 0], *sets, via=[phase]
        )
        widths = 2 ** rng.integers(0, 11, (2, 2000, 2)) - 1
        boxes = (steps + widths * [[[-1]], [[1]]]).clip(0, STEPS)
        multipliers = rng.normal(size=(2000, 3, 2)) * 10 ** rng.uniform(-2, 2, (2000, 1, 1))
        bounds = Span(Memory(build_model(problem)), 0, 2, horizon).bounds(boxes, multipliers)
        assert 0.99 < bounds.max() / (steps.sum() * horizon / STEPS) <= 1


@pytest.mark.parametrize(
    ("method", "case"),
    [
        ("linear", cases.lap),
        ("linear", cases.late_switch),
        ("tube", cases.staged),
        ("tube", cases.bouncing),
    ],
)
def test_just_past_the_best_time_each_fails(method, case, monkeypatch):
    problem, time = case()
    monkeypatch.setattr(SolverState, "goal", property(lambda self: 1.002 * time))
    solution = mt.solve(problem, methods=["collocation", method], time_limit=6)
    assert 0.95 * time < solution.lower_bound <= time * (1 + 1e-9)
    assert solution.status is not mt.Status.INCONSISTENT


def test_a_later_departure_may_be_the_faster():
    """The way back is slow until the time 2, when any bound for it must be ready for a path."""

    def dynamics(t, x, u):
        return u * jnp.where(t > 2, 10.0, 1.0) * (1 + 1e-9 * x**2)

    sets = mt.Box(-5, 5), mt.Box(-1, 1), -3
    problem, time = mt.Problem(dynamics, 0, *sets, via=[1], horizon=5), 2.3
    solution = mt.solve(problem, methods=["relay"], time_limit=30, gap=0.45)
    assert 1 < solution.lower_bound <= time * (1 - 1e-7) <= solution.upper_bound * (1 + 1e-6)
    first, second = solution._certificate.parts
    model = build_model(problem)
    late = second._replace(relaxation=second.relaxation._replace(begins=1.01))
    for parts in ((first, late), (first, second._replace(inner=None)), (second, first), (first,)):
        forged = RelaxationCertificate(solution.lower_bound, parts)
        assert forged.check(Memory(model), "taylor", Clock.endless()) is None


def test_prices_between_spans_cancel_and_cannot_be_forged(tmp_path):
    solution = mt.solve(problem := gates(5), methods=["collocation", "linear"], gap=0.2)
    assert solution.status is mt.Status.CERTIFIED
    solution.save(tmp_path / "gates.npz")
    proof = mt.load(tmp_path / "gates.npz")._certificate
    first, second = proof.covers
    memory = Memory(build_model(problem))

    def holds(*covers, claim=proof.lower_bound):
        forged = proof._replace(covers=covers, lower_bound=claim)
        return forged.check(memory, "taylor", Clock.endless()) is not None

    assert second.price and holds(first, second)
    assert not holds(first._replace(price=(1.0,) * 6), second, claim=-1e9)
    assert not holds(second, claim=-1e9)
    assert not holds(first, second._replace(price=(np.nan,) * 6), claim=-1e9)


def test_where_prices_leave_a_gap_all_phases_are_linked():
    """On a line the costate says too little of the speed. The marks do not slow the path."""
    marks = [mt.Box([k, -np.inf], [k, np.inf]) for k in range(1, 6)]
    sets = mt.Box([-9, -9], 9), mt.Box(-1, 1), [6, 0]
    problem = mt.Problem(lambda t, x, u: [x[1], u[0]], [0, 0], *sets, via=marks)
    solution = mt.solve(problem, methods=["collocation", "linear"], gap=0.2)
    assert solution.status is mt.Status.CERTIFIED and solution.lower_bound <= 2 * 6**0.5


def test_no_prices_and_multipliers_rule_out_a_true_path():
    rng, horizon = np.random.default_rng(1), 4.0
    sets = mt.Box([-9, -9], 9), mt.Box(-1, 1), mt.Box([2, -np.inf], [2, np.inf])
    problem = mt.Problem(
        lambda t, x, u: [x[1], u[0]], [0, 0], *sets, via=[mt.Box([0.5, 0], [0.5, 9])]
    )
    memory, boxes = Memory(build_model(problem)), np.full((2, 500, 2), STEPS // 4)
    for first, last in rng.normal(size=(5, 2, 2)):
        span = Span(memory, 0, 2, horizon, (tuple(first), tuple(last)))
        bounds = span.bounds(boxes, rng.normal(size=(500, 3, 2)) * [1, 0])
        true = 2 - last @ [2, 2]  # at full thrust, from rest
        assert true - 1 < bounds.max() <= true
