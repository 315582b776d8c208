"""Linked phases, each taken alone with all the ordinary methods.

Their bounds add up. For a path, each phase sets out from where the last one's path has ended.
That is as good as any where the sets fix the whole state, as marks on a chart do. Elsewhere it is
a warm start for collocation.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..certify.memory import Memory
from ..loop.findings import Findings
from ..loop.state import SolverState
from ..loop.strategy import Offer, Priority
from ..loop.task import Task
from ..model.model import Model
from ..model.relaxation import Relaxation
from ..model.restated import delayed, without_costs
from ..simulation.simulate import SimulatedPath
from ..simulation.whole import simulate_phases
from .given import course_found
from .nested import NestedRun
from .relaxing import TURN, Candidate, Progress, Relaxing, open_candidates

_NARROWING = 0.3  # of the runs' gap, each time that they have all ended with the whole gap open
_FIRST_GAP = 0.06
_FINEST = 0.1  # of the gap that was asked for: a narrower one is not narrowed again


class Relay(Relaxing):
    method, takes_links, takes_extras = "relay", True, True

    def applies(self, task: Task) -> bool:
        return bool(task.model.linked)

    def candidates(self, task: Task) -> list[Candidate]:
        return [Candidate(Relaxation("phase", k)) for k in range(len(task.model.phases))]

    def begin(self, task: Task) -> Progress:
        """Every leg gets a rough route and a rough bound, before any is refined."""
        state = super().begin(task)
        if _is_parted(task.model):
            state.gap = max(state.gap, _FIRST_GAP)
        return state

    def offer(self, state: Progress, solver: SolverState) -> Offer | None:
        model, gap = solver.task.model, solver.task.options.gap
        if len(state.candidates) < len(model.phases):  # one of them could not be stated
            return None
        may_narrow = _is_parted(model) and state.gap > _FINEST * gap
        has_work = state.following or _new_first_leg(state, solver)
        if not (has_work or may_narrow or open_candidates(state, solver)):
            return None
        # Newton's method stalls on the kinks of tables.
        is_needed = solver.bracket.path is None and any(own.tables for own in model.phases)
        return Offer(1.0, Priority.expecting(_is_parted(model) or is_needed))

    def step(self, state: Progress, solver: SolverState) -> tuple[Findings, Progress]:
        if state.following is None and (first := _new_first_leg(state, solver)):
            state.followed = (turn := state.candidates[0].turn), first
            state.following = self._followed(solver, first, state.gap, TURN * 2 ** (turn + 1))
        if state.following is not None:
            if (found := next(state.following, None)) is None:
                state.following = None
            return found or Findings(0.0), state
        if not open_candidates(state, solver):
            state.gap *= _NARROWING
            for own in state.candidates:
                own.run = None
        return super().step(state, solver)

    def _followed(
        self, solver: SolverState, first: SimulatedPath, gap: float, effort: float
    ) -> Iterator[Findings]:
        """Each later phase gets that much `effort`. The path comes last, if there is one."""
        task, model, path = solver.task, solver.task.model, first.trajectory
        is_hasty = solver.bracket.path is None or not _is_parted(model)
        ts, us, via_times = path.ts, path.us, np.zeros(0)
        for k, phase in enumerate(model.phases[1:], 1):
            via_times = np.r_[via_times, ts[-1]]
            so_far = dataclasses.replace(model, linked=model.linked[: k + 1])
            parts = simulate_phases(so_far, ts, us, path.xs[0], via_times).parts
            if len(parts) <= k or not np.isfinite(start := parts[k].trajectory.xs[0]).all():
                return
            start = np.clip(start, phase.system.lower, phase.system.upper)
            memory = Memory(delayed(without_costs(phase), float(ts[-1])).starting_at(start))
            run, left = NestedRun(task, memory, gap, self.hire), effort
            while left > 0 and not run.is_done:
                yield Findings(spent := run.step().effort)
                left -= spent
                if ts[-1] + run.solver.bracket.lower_bound > solver.bracket.upper_bound:
                    return
                if run.solver.bracket.path is not None and is_hasty:
                    break
            if (own := run.solver.bracket.path) is None:
                return
            ts, us = np.r_[ts, ts[-1] + own.trajectory.ts[1:]], np.vstack([us, own.trajectory.us])
        yield course_found(simulate_phases(model, ts, us, path.xs[0], via_times, clock=task.clock))


def _new_first_leg(state: Progress, solver: SolverState) -> SimulatedPath | None:
    """After each of the first phase's turns, if a path that begins with it would be of use."""
    own, (turn, followed) = state.candidates[0], state.followed
    has_ended = (
        own.turn > turn
        or (solver.bracket.path is None and not followed)
        or (own.run and (own.run.is_done or not own.bracket.upper_bound))
    )
    is_wanted = not followed or solver.bracket.path is None or _is_parted(solver.task.model)
    return (
        own.bracket.path if has_ended and is_wanted and own.bracket.path is not followed else None
    )


def _is_parted(model: Model) -> bool:
    """Whether nothing carries over from one phase to the next, but the time."""
    return all(phase.has_one_start for phase in model.phases[1:]) and not model.problem.cyclic
