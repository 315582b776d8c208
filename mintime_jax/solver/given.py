"""The strategy that tries a path from outside the run: the user's guess, or a batch's."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..loop.findings import Findings, WarmStart
from ..loop.guess import Guess
from ..loop.state import SolverState
from ..loop.strategy import Offer, Priority, Strategy
from ..loop.task import Task
from ..model.trajectory import Trajectory
from ..paths import miss
from ..paths.rollout import Plan, snapped
from ..paths.simulated import simulate_plan, sketch_of
from ..simulation.simulate import SimulatedPath
from ..simulation.whole import simulate_again

_EFFORT = 0.1


class Planned(NamedTuple):
    """For a row of a batch. It is a local optimum already, on a coarse mesh."""

    path: Trajectory


Untried = Guess | Trajectory | Planned | None


class Given(Strategy[Untried]):
    """It keeps one that arrives as it is, and leaves any as a warm start for the methods."""

    method, takes_links, takes_extras = "path", True, True

    def begin(self, task: Task) -> Untried:
        return task.guess or task.options.initial_guess

    def offer(self, state: Untried, solver: SolverState) -> Offer | None:
        return None if state is None else Offer(_EFFORT, Priority.WARM, is_owed=True)

    def step(self, state: Untried, solver: SolverState) -> tuple[Findings, Untried]:
        assert state is not None
        task, model = solver.task, solver.task.model
        if isinstance(state, Planned):
            return course_found(simulate_again(model, state.path)), None
        if callable(state):
            plans = state(task.scales.units, task.clock)
        elif model.linked:
            return course_found(simulate_again(model, state)), None
        else:
            plans = [Plan(np.diff(state.ts), state.us)] * bool(state.ts[-1] > 0)
        paths = (simulate_plan(model, snapped(model, plan), task.clock) for plan in plans)
        best = min(paths, key=_rank, default=None)
        stage = "search" if best and best.ok else ""
        warm_start = best and WarmStart(plans, sketch_of(best))
        return Findings(_EFFORT, stage, best, warm_start=warm_start), None

    def lend(self, state: Untried, solver: SolverState) -> Trajectory | None:
        path = solver.bracket.path
        return None if path is None or solver.task.model.linked else path.trajectory

    def borrow(self, state: Untried, loan: Any) -> Untried:
        return state or loan


def course_found(path: SimulatedPath) -> Findings:
    """One through linked phases is a warm start if it gets through them all."""
    is_whole = len(path.parts) > len(path.trajectory.via_times) and np.isfinite(path.points).all()
    warm_start = WarmStart(course=path) if is_whole else None
    return Findings(_EFFORT, "search" if path.ok else "", path, warm_start=warm_start)


def _rank(path: SimulatedPath) -> tuple[float, float]:
    return path.cost if path.ok else math.inf, miss.distance(path)
