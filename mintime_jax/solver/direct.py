"""Linked phases without the sets between them. The fastest path may well pass those anyway."""

import dataclasses

import numpy as np

from ..certify.relaxation import are_alike
from ..loop.findings import Findings
from ..loop.state import SolverState
from ..loop.strategy import Offer, Priority
from ..loop.task import Task
from ..model.model import Model
from ..model.relaxation import Relaxation
from ..model.trajectory import Trajectory
from ..simulation.simulate import SimulatedPath
from ..simulation.whole import simulate_again
from .relaxing import Candidate, Progress, Relaxing, open_candidates


class Direct(Relaxing):
    method, takes_links = "relay", True

    def applies(self, task: Task) -> bool:
        return are_alike(task.model) and not task.model.problem.cyclic

    def candidates(self, task: Task) -> list[Candidate]:
        return [Candidate(Relaxation("direct"))]

    def offer(self, state: Progress, solver: SolverState) -> Offer | None:
        """One program for all the phases of a large model is slow, and often ends far astray."""
        is_open = open_candidates(state, solver)
        return Offer(1.0, Priority.expecting(solver.task.model.is_large)) if is_open else None

    def step(self, state: Progress, solver: SolverState) -> tuple[Findings, Progress]:
        (own,) = state.candidates
        before, (found, state) = own.bracket.path, super().step(state, solver)
        if (
            (path := own.bracket.path) is before
            or not path
            or path.cost >= solver.bracket.upper_bound
        ):
            return found, state
        if (passing := _through_the_sets(solver.task.model, path)) is None:
            return found, state
        return found._replace(
            stage="search", path=simulate_again(solver.task.model, passing)
        ), state


def _through_the_sets(model: Model, path: SimulatedPath) -> Trajectory | None:
    """With each phase ending at the first sample that is in its set; `None` if one is missed."""
    points, first, times = path.points.reshape(1 + model.size, -1), 0, []
    for phase in model.linked[:-1]:
        system, ends = phase.system, np.array(phase.system.near_target(np, list(points[1:]))).T
        is_in = np.all((system.target_lower <= ends) & (ends <= system.target_upper), axis=1)
        is_in &= np.all(phase.target_values(points) <= 0, axis=0)
        if not is_in[first:].any():
            return None
        times.append(points[0, first := first + int(is_in[first:].argmax())])
    own = path.trajectory
    ts = np.union1d(own.ts, times)
    us = own.us[np.searchsorted(own.ts, ts[:-1], "right") - 1]
    xs = np.array([np.interp(ts, points[0], x) for x in points[1:]]).T
    return dataclasses.replace(own, ts=ts, xs=xs, us=us, via_times=np.array(times), is_proved=False)
