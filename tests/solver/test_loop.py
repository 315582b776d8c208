"""The loop, with strategies that exist only here."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pytest
from reference import line

import mintime_jax as mt
from mintime_jax.certify.path.replay import replay
from mintime_jax.model.model import build_model
from mintime_jax.runtime.clock import Clock
from mintime_jax.solver.options import Options
from mintime_jax.solver.run import STRATEGIES, make_task, run
from mintime_jax.solver.strategy import Findings, Priority, Strategy

pytestmark = pytest.mark.usefixtures("float64")


class FullSpeed(Strategy):
    """Tries the one control that is optimal on the line."""

    name = "full speed"

    def __init__(self, time=1.0):
        self.time = time

    def begin(self, task):
        return "fresh"

    def priority(self, state, standing):
        return Priority.FIRST if state == "fresh" else Priority.NONE

    def step(self, state, standing):
        path = replay(standing.task.model, np.array([0, self.time]), np.ones((1, 1)))
        return Findings(0.1, "search", path=path), "done"


class Claimed(NamedTuple):
    lower_bound: float
    holds: bool = True

    def check(self, model, certifier, clock):
        return self.lower_bound if self.holds else None


@dataclasses.dataclass
class Claims(Strategy):
    name: str
    claims: list
    steps: int = 0

    def begin(self, task):
        return 0

    def priority(self, state, standing):
        return Priority.SHARED if state < len(self.claims) else Priority.NONE

    def step(self, state, standing):
        self.steps += 1
        return Findings(1.0, "proof", certificate=self.claims[state]), state + 1


def solve(*strategies, problem=None, **options):
    task = make_task(build_model(problem or line()), Options(**options), Clock.start(99))
    return run(task, strategies).solution


def test_a_toy_strategy_works_beside_the_real_ones():
    provers = [s for s in STRATEGIES if s.name not in ("search", "polish")]
    solution = solve(FullSpeed(), *provers)
    assert solution.status is mt.Status.CERTIFIED
    assert solution.trajectory.ts.tolist() == [0, 1]
    assert mt.verify(line(), solution).ok


def test_a_path_that_misses_is_not_taken_on_trust():
    assert solve(FullSpeed(0.9)).upper_bound == np.inf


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
