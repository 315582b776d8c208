"""The strategy that bounds a problem by smaller ones, each with a run of its own.

The bounds of the phases add up. Of several relaxations of one phase, the slowest gives its bound.
"""

import abc
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .. import limits
from ..certify.costs import least_at_the_end
from ..certify.memory import Memory
from ..certify.relaxation import (
    Part,
    RelaxationCertificate,
    bound_of,
    cost_of,
    ends,
    pace_of,
    relaxed,
)
from ..errors import InputError, UnsupportedError
from ..expression.calculus import is_expressed
from ..expression.call import work_of
from ..gate import Bracket
from ..loop.findings import Findings
from ..loop.state import SolverState
from ..loop.strategy import Strategy
from ..loop.task import Task
from ..model.relaxation import Relaxation, is_late
from ..simulation.simulate import SimulatedPath
from .nested import Hire, NestedRun, image_of

TURN = 8.0  # the effort that a run gets at first; it doubles with each turn
_NARROWER = 0.85  # of the gap, as the whole path may be a little slower than those of its parts
_CRITICAL = 0.99  # of the whole path's time: a relaxation this slow is the one to prove
_NEARLY = 0.005  # the widest gap at which a relaxation has given all that it can
# These have no faster path than the whole. With a budget, they should have none.
_FUTILE = {"compact": ("shooting", "collocation"), "mayer": ("collocation", "relay")}
_PER_CELL = 1.5e-7  # nominal seconds, for each operation
_FINER = 7  # times the cells of a table
_ALL = 1 - 1e-9
_STALE = 0.3  # of the gap: a gain before a phase, for which that one's run begins anew


@dataclasses.dataclass
class Candidate:
    relaxation: Relaxation
    run: NestedRun | None = None
    effort: float = 0.0
    short: float | None = None  # if it has an `until`: how far below the horizon that is set
    first_turn: int = 0  # of its present run

    @property
    def bracket(self) -> Bracket:
        return Bracket() if self.run is None else self.run.solver.bracket

    @property
    def turn(self) -> int:
        return int(math.log2(1 + self.effort / TURN))


@dataclasses.dataclass
class Progress:
    """It changes in place, like the runs that it holds."""

    candidates: list[Candidate]
    parts: list[Part]  # the best for each phase, or for the whole
    gap: float  # that the runs are asked for
    following: Iterator[Findings] | None = None  # the relay's search for a path
    followed: tuple[int, SimulatedPath | None] = (0, None)  # the last one's turn and first leg


@dataclasses.dataclass(frozen=True)
class Relaxing(Strategy[Progress]):
    hire: Hire

    @abc.abstractmethod
    def candidates(self, task: Task) -> list[Candidate]: ...

    def strain(self, relaxation: Relaxation, solver: SolverState) -> float:
        """Within a turn, the highest goes first."""
        return 0.0

    def begin(self, task: Task) -> Progress:
        candidates = self.candidates(task)
        firsts = {
            own.relaxation.phase: Part(own.relaxation._replace(until=0.0), None)
            for own in candidates
        }
        return Progress(candidates, [*firsts.values()], _NARROWER * task.options.gap)

    def step(self, state: Progress, solver: SolverState) -> tuple[Findings, Progress]:
        task, candidates = solver.task, open_candidates(state, solver)
        own = critical(candidates, solver) or self._next(candidates, solver)
        memory, model = task.memory, task.model
        try:
            tabulating = 0.0
            if own.run is None or _is_stale(own, state, solver):
                own.run = self._begun(own, state, solver)
                tabulating = _PER_CELL * own.relaxation.cells * work_of(model.dynamics)
            found, k = own.run.step(), own.relaxation.phase
            found = found._replace(effort=found.effort + tabulating)
            own.effort += found.effort
            own.first_turn = own.turn if tabulating else own.first_turn
            parts = state.parts.copy()
            parts[k] = Part(own.relaxation, own.bracket.certificate)
            if _worth(memory, parts, k) > _worth(memory, state.parts, k):
                state.parts = parts
            bound = min(
                bound_of(memory, state.parts), np.inf if model.terminal_cost else model.horizon
            )
        except (UnsupportedError, InputError) as error:  # the other strategies may still do
            state.candidates = [other for other in state.candidates if other is not own]
            is_needed = model.has_open_sets or bool(model.terminal_cost)
            is_needed &= own.relaxation.kind in ("compact", "phase")
            return Findings(0.0, limit=str(error) * is_needed), state
        outlook = max(
            bound,
            min(cost_of(memory, own.relaxation, found.outlook), own.relaxation.until or np.inf),
        )
        if bound > solver.bracket.lower_bound:
            proof = RelaxationCertificate(bound, tuple(state.parts))
            return Findings(found.effort, "proof", certificate=proof, outlook=outlook), state
        # Any other obstacle may be due to its starts, which other methods narrow.
        obstacle = "" if is_expressed(model.phases[k].expressions) else found.obstacle
        return Findings(
            found.effort, outlook=outlook, obstacle=obstacle, is_cut_short=found.is_cut_short
        ), state

    def _begun(self, own: Candidate, state: Progress, solver: SolverState) -> NestedRun:
        task, path, kind = solver.task, solver.bracket.path, own.relaxation.kind
        until = 0.0 if own.short is None else (1 - own.short) * solver.horizon
        own.relaxation = own.relaxation._replace(begins=_begins(own, state, solver), until=until)
        if _is_too_coarse(own, solver):
            own.relaxation = own.relaxation._replace(cells=_FINER * own.relaxation.cells)
        smaller = relaxed(task.memory, own.relaxation)
        if kind in ("phase", "direct"):
            # Once it nears the whole path's leg, a path of its own would tell nothing new.
            legs = [path.legs[own.relaxation.phase]] if path and kind == "phase" else []
            aim = min(((1 - state.gap) * np.ptp(leg.trajectory.ts) for leg in legs), default=0)
            return NestedRun(task, smaller.memory, state.gap, self.hire, aim=aim or np.inf)
        first = (
            None if path is None or own.short else image_of(task.model, smaller, path, task.clock)
        )
        without = ("shooting",) * bool(first) + _FUTILE.get(kind, ())
        # Its own gap says little of the whole's, which a bound of this much would close.
        gap, pace = min(state.gap, _NEARLY), pace_of(task.memory, own.relaxation)
        aim = (solver.goal - least_at_the_end(task.memory)) / pace / _ALL
        aim = aim if path is not None and not own.short else np.inf
        return NestedRun(task, smaller.memory, gap, self.hire, first, without, aim)

    def _next(self, candidates: list[Candidate], solver: SolverState) -> Candidate:
        """They take turns. Of rivals, only the slowest is worth a proof, and gets half of all."""
        if candidates[0].relaxation.kind != "phase":
            spent, slowest = sum(own.effort for own in candidates), _slowest(candidates, solver)
            candidates = [own for own in candidates if own is not slowest]
            if slowest and (not candidates or 2 * slowest.effort < spent):
                return slowest
        return min(candidates, key=lambda own: (own.turn, -self.strain(own.relaxation, solver)))


def open_candidates(state: Progress, solver: SolverState) -> list[Candidate]:
    """Those that may yet raise the bound."""
    least = solver.bracket.lower_bound if len(state.parts) == 1 else 0.0

    def is_open(own: Candidate) -> bool:
        if own.run is None:
            return own.short is None or (
                solver.has_aim and (1 - own.short) * solver.horizon > least
            )
        is_hopeful = min(_ceiling(own, solver), own.relaxation.until or np.inf) > least
        return _is_stale(own, state, solver) or (not own.run.is_done and is_hopeful)

    # While a budget stands, no higher one can be ruled out.
    found = [*filter(is_open, state.candidates)]
    budgets = [id(own) for own in found if own.relaxation.kind == "compact"]
    return [own for own in found if id(own) not in budgets[1:]]


def critical(candidates: list[Candidate], solver: SolverState) -> Candidate | None:
    """One that is smaller than the whole, and as slow. A table is no smaller."""
    smaller = [own for own in candidates if not own.relaxation.cells]
    own, least = _slowest(smaller, solver), _CRITICAL * solver.bracket.upper_bound
    return own if own and _ceiling(own, solver) >= least else None


def _ceiling(own: Candidate, solver: SolverState) -> float:
    """No bound of its run can be worth more."""
    upper = own.bracket.upper_bound
    return _cost(own, solver, upper) if upper < np.inf else np.inf


def _cost(own: Candidate, solver: SolverState, time: float) -> float:
    memory = solver.task.memory
    return cost_of(memory, own.relaxation, time) + least_at_the_end(memory)


def _slowest(candidates: list[Candidate], solver: SolverState) -> Candidate | None:
    known = [own for own in candidates if own.bracket.upper_bound < np.inf]
    return max(known, key=lambda own: _ceiling(own, solver), default=None)


def _worth(memory: Memory, parts: list[Part], k: int) -> tuple[float, float]:
    return bound_of(memory, parts), ends(memory, parts)[k + 1]


def _begins(own: Candidate, state: Progress, solver: SolverState) -> float:
    memory, k = solver.task.memory, own.relaxation.phase
    return ends(memory, state.parts)[k] if is_late(memory.model, k) else 0.0


def _is_too_coarse(own: Candidate, solver: SolverState) -> bool:
    """Whether the error of its tables lets a path be so fast that it takes most of the gap.

    An optimiser may miss that path among the kinks, so each new turn gets finer ones too.
    """
    may_grow = 0 < _FINER * own.relaxation.cells <= limits.TABLE_VALUES
    is_fast = _ceiling(own, solver) < (solver.goal + solver.horizon) / 2
    return may_grow and (is_fast or own.turn > own.first_turn)


def _is_stale(own: Candidate, state: Progress, solver: SolverState) -> bool:
    bracket, begins = solver.bracket, _begins(own, state, solver)
    if _is_too_coarse(own, solver):
        return True
    if own.short is not None:
        until, wanted = own.relaxation.until, (1 - own.short) * solver.horizon
        if _cost(own, solver, own.bracket.lower_bound) >= _ALL * until:  # all that it is about
            return until < wanted
        # A faster path may have come near its budget.
        return bool(own.short) and until > (1 - own.short / 2) * solver.horizon
    left = bracket.upper_bound - bracket.lower_bound
    return begins > own.relaxation.begins + _STALE * min(left, begins)
