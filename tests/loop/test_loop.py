"""The loop, with strategies that exist only here."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from reference import line

import mintime_jax as mt
from mintime_jax.certify.path.budget import TOO_DEAR
from mintime_jax.expression.enclosure import Enclosure
from mintime_jax.gate import Bracket
from mintime_jax.loop.findings import Findings
from mintime_jax.loop.loop import Worker
from mintime_jax.loop.options import Options
from mintime_jax.loop.state import SolverState
from mintime_jax.loop.strategy import Offer, Priority, Strategy
from mintime_jax.loop.task import Task
from mintime_jax.model.build import build_model
from mintime_jax.runtime.clock import Clock
from mintime_jax.simulation.simulate import simulate
from mintime_jax.solver.methods import workers_for
from mintime_jax.solver.run import make_task, run
from mintime_jax.solver.thorough import Thorough

pytestmark = pytest.mark.usefixtures("float64")


class FullSpeed(Strategy):
    """Tries the one control that is optimal on the line."""

    method = "full speed"

    def __init__(self, time=1.0):
        self.time = time

    def begin(self, task):
        return "fresh"

    def offer(self, state, solver):
        return Offer(0.1, Priority.WARM, is_owed=True) if state == "fresh" else None

    def step(self, state, solver):
        path = simulate(solver.task.model, np.array([0, self.time]), np.ones((1, 1)))
        return Findings(0.1, "search", path=path), "done"


class Claimed(NamedTuple):
    lower_bound: float
    holds: bool = True

    def check(self, memory, certifier, clock):
        return self.lower_bound if self.holds else None


@dataclasses.dataclass
class Claims(Strategy):
    method: str
    claims: list
    terms: Offer = Offer(1.0)  # noqa: RUF009
    steps: int = 0

    def begin(self, task):
        return 0

    def offer(self, state, solver):
        return self.terms if state < len(self.claims) else None

    def step(self, state, solver):
        self.steps += 1
        return Findings(1.0, "proof", certificate=self.claims[state]), state + 1


def solve(*strategies, problem=None, **options):
    task = make_task(build_model(problem or line()), Options(**options), Clock.start(99))
    workers = [Worker(s, s.begin(task), rank) for rank, s in enumerate(strategies)]
    real = workers_for(task) if "methods" in options else []
    return run(task, lambda task: workers + real).solution


def test_a_toy_strategy_works_beside_the_real_ones():
    solution = solve(FullSpeed(), methods=["linear", "ladder", "tube"])
    assert solution.status is mt.Status.CERTIFIED
    assert solution.trajectory.ts.tolist() == [0, 1]
    assert mt.verify(line(), solution).ok


def test_a_path_that_misses_is_not_taken_on_trust():
    assert solve(FullSpeed(0.9)).upper_bound == np.inf


def test_a_certificate_is_not_taken_on_trust():
    assert (
        solve(FullSpeed(), Claims("false", [Claimed(0.5), Claimed(0.9, False)])).lower_bound == 0.5
    )


def test_a_path_that_a_longer_proof_refutes_leaves_the_bracket():
    """The simulation is given an easier problem, as if it had overlooked a narrow feature."""
    model = build_model(line(lambda t, x, u: u - 100 * jnp.exp(-(((t - 0.3123) / 1e-5) ** 2))))
    overlooked = simulate(build_model(line()), np.array([0, 1.0]), np.ones((1, 1)))
    bracket = Bracket(overlooked._replace(unproved=TOO_DEAR))
    solver = SolverState(make_task(model, Options(), Clock.start(99)), bracket)
    found, _ = Thorough().step(Thorough().begin(solver.task), solver)
    assert solver.bracket.upper_bound == 1
    assert solver.after(found).bracket.upper_bound == np.inf


def order_of(*strategies):
    return [record.method for record in solve(FullSpeed(), *strategies).history[1:]]


def test_promises_go_first_by_rank_and_a_dear_step_waits():
    offers = {
        "dear": Offer(2.5),
        "cheap": Offer(0.5),
        "large": Offer(4.0, Priority.PROMISING),
        "quick": Offer(0.5, Priority.PROMISING),
        "warm": Offer(9.0, Priority.WARM),
    }
    strategies = [
        Claims(k, [Claimed(0.0)] * (4 if k == "cheap" else 1), v) for k, v in offers.items()
    ]
    assert order_of(*strategies) == ["warm", "large", "quick", *["cheap"] * 3, "dear", "cheap"]


def test_only_what_is_owed_outlasts_the_gap():
    closing = Claims("closing", [Claimed(1.0)], Offer(1.0, Priority.PROMISING))
    eager = Claims("eager", [Claimed(0.0)], Offer(1.0, Priority.PROMISING))
    owed = Claims("owed", [Claimed(0.0)], Offer(9.0, is_owed=True))
    assert order_of(owed, closing, eager) == ["closing", "owed"]


def test_a_long_shot_keeps_no_run_going():
    long_shot = Claims("long shot", [Claimed(0.0)] * 9, Offer(1.0, Priority.LONG_SHOT))
    assert order_of(long_shot) == []
    assert "long shot" in order_of(long_shot, Claims("autonomous", [Claimed(0.0)] * 8))


def test_effort_follows_progress_but_no_strategy_starves():
    gaining = Claims("gaining", [Claimed(1 - 0.8**k) for k in range(1, 99)])
    stuck = Claims("stuck", [Claimed(0.0)] * 99)
    assert solve(FullSpeed(), stuck, gaining, gap=1e-3).status is mt.Status.CERTIFIED
    assert gaining.steps == 31
    assert 3 < stuck.steps < gaining.steps / 4


@pytest.mark.parametrize(
    ("claim", "time", "bracket", "words"),
    [
        (Claimed(1.1, holds=False), 1.0, (0, 1), "only the path"),
        (Claimed(1.1), 1 - 5e-7, (1.1, np.inf), "only the proof"),
        (Claimed(1.1), 1.0, (0, np.inf), "neither is reported"),
    ],
)
def test_a_crossed_bracket_is_never_certified(claim, time, bracket, words):
    solution = solve(FullSpeed(time), Claims("false", [claim]))
    assert solution.status is mt.Status.INCONSISTENT
    assert (solution.lower_bound, solution.upper_bound) == bracket
    assert words in solution.message


def test_an_overlap_within_the_replays_tolerance_is_no_crossing():
    solution = solve(FullSpeed(1 - 5e-7), Claims("exact", [Claimed(1.0)]))
    assert (solution.status, solution.lower_bound) == (mt.Status.CERTIFIED, 1 - 5e-7)


def test_verify_refuses_a_crossed_bracket():
    crossed = dataclasses.replace(solve(FullSpeed()), _certificate=Claimed(1.1))
    assert dataclasses.astuple(mt.verify(line(), crossed))[:3] == (0, np.inf, False)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"status": mt.Status.UNREACHABLE}, "holds a path that arrives"),
        (
            {"status": mt.Status.UNREACHABLE, "trajectory": None, "upper_bound": np.inf},
            "ruled out only until t=0.5",
        ),
        ({"status": mt.Status.CERTIFIED}, "gap of 50% is wider"),
    ],
)
def test_verify_reads_the_status_as_a_claim(changes, words):
    solution = solve(FullSpeed(), Claims("half", [Claimed(0.5)]))
    assert mt.verify(line(), solution).ok
    verified = mt.verify(line(), dataclasses.replace(solution, **changes))
    assert not verified.ok
    assert words in verified.message


def test_verify_reads_is_proved_as_a_claim():
    solution, unread = solve(FullSpeed()), line(lambda t, x, u: u + 1e-20 * gammaln(5 + x))
    assert "path      proved" in str(solution)
    assert "says that its path is proved" in mt.verify(unread, solution).message
    checked = solve(FullSpeed(), problem=unread)
    assert "path      only checked" in str(checked)
    assert dataclasses.astuple(verified := mt.verify(unread, checked))[:3] == (0, 1, True)
    assert not verified.is_proved


@pytest.mark.parametrize("outlook", [-1.0, 0.0])
def test_an_outlook_may_be_a_numpy_number(outlook):
    solver = SolverState(Task(None, Options(), None))
    assert Worker(None, None, outlook=np.float64(outlook)).pace(solver) == 0


def test_a_step_that_never_looks_at_its_clock_is_ended_and_loses_nothing():
    class Heedless(FullSpeed):
        def step(self, state, solver):
            while True:
                Enclosure(solver.task.model.dynamics)

    task = make_task(build_model(line()), Options(time_limit=3), Clock.start(3))
    workers = [Worker(own, own.begin(task), k) for k, own in enumerate([FullSpeed(), Heedless()])]
    solution = run(task, lambda task: workers).solution
    assert solution.status is mt.Status.TIME_LIMIT
    assert solution.upper_bound == pytest.approx(1)
