"""The relaxations of a whole problem: to fewer states, to its time alone, and to finite sets."""

import numpy as np

from ..certify.core import is_worth_having
from ..certify.costs import window
from ..certify.tabulated import costly_calls
from ..expression.calculus import is_expressed
from ..loop.state import SolverState
from ..loop.strategy import Offer, Priority
from ..loop.task import Task
from ..model.blocks import MANY, blocks_of, outer_states
from ..model.linear import linear_of
from ..model.projection import controls_of
from ..model.relaxation import Relaxation
from ..model.windows import at_their_scale
from .relaxing import TURN, Candidate, Progress, Relaxing, critical, open_candidates

_FEWEST_WITH_MOMENTA = 4  # states
_BUDGETS = (16, 4, 1)  # times the gap: how far below the best cost they are
_FIRST_TABLE, _MOST_FIRST_CELLS = 2**24, 2**14  # cells times operations: about two seconds
_LOWEST_BUDGET = 0.5  # of that cost


class Blocks(Relaxing):
    method, takes_links, takes_extras = "blocks", True, True

    def applies(self, task: Task) -> bool:
        is_wanted = task.options.certifier == "taylor" and task.options.degree is None
        return is_wanted and bool(self.candidates(task))

    def candidates(self, task: Task) -> list[Candidate]:
        """The blocks of a linear problem need no help: they are blocks of its program."""
        model, found = task.model, _compactifications(task)
        plain, is_formula = model.in_time or model, is_expressed(model.dynamics)
        in_time = [Candidate(Relaxation("time"))] * (model.has_cost and not model.has_open_sets)
        if model.linked or model.has_open_sets or (plain.is_linear and linear_of(plain).is_whole):
            return found + in_time
        if model.has_cost and is_formula and _has_a_fixed_time(task):
            found, in_time = [], [Candidate(Relaxation("mayer"), short=_shorts(task)[-1])]
        if is_formula and not plain.is_linear and is_worth_having(plain):
            found.append(Candidate(Relaxation("core"), short=0.0))
        if model.has_cost or not is_formula:  # the others come after the time alone
            return found + in_time
        if work := sum(callee.work for callee, _ in costly_calls(model)):
            cells = min(_FIRST_TABLE // work, _MOST_FIRST_CELLS)
            found.append(Candidate(Relaxation("table", cells=cells), short=0.0))
        blocks = [*blocks_of(model), outer_states(model) if model.size >= MANY else ()]
        found += [Candidate(Relaxation("block", block=block)) for block in blocks if block]
        if model.size >= _FEWEST_WITH_MOMENTA and not (model.is_large or model.is_linear):
            found.append(Candidate(Relaxation("momenta"), short=0.0))
        return found

    def offer(self, state: Progress, solver: SolverState) -> Offer | None:
        if not (candidates := open_candidates(state, solver)):
            return None
        is_early = sum(own.effort for own in state.candidates) < 2 * TURN
        model, kinds = solver.task.model, {own.relaxation.kind for own in candidates}
        is_early &= model.size >= MANY or not kinds.isdisjoint(("block", "momenta", "compact"))
        is_early |= any(own.short and own.effort < 2 * TURN for own in candidates)
        is_early |= "mayer" in kinds  # no other method gets far
        is_promising = solver.bracket.path and (is_early or critical(candidates, solver))
        return Offer(1.0, Priority.expecting(is_promising))

    def strain(self, relaxation: Relaxation, solver: SolverState) -> float:
        """How near the whole path keeps the block's controls to their bounds."""
        model, path = solver.task.model, solver.bracket.path
        if path is None or not relaxation.block:
            return 0.0
        controls, own = model.system.controls, controls_of(model, relaxation.block)
        ranges = 2 * controls.half + 1e-300
        shares = (abs(path.trajectory.us - controls.center) / ranges)[:, own]
        lengths = np.linalg.norm(shares, axis=1) / np.sqrt(len(own) or 1)
        return float(np.diff(path.trajectory.ts) @ lengths)


def _compactifications(task: Task) -> list[Candidate]:
    model, plain = task.model, task.model.in_time or task.model
    controls = (
        at_their_scale(plain.system, plain.functions) if model.in_time else model.system.controls
    )
    is_narrowed = np.any(controls.usual != [controls.lower, controls.upper], axis=0)
    if model.linked or not (is_narrowed.any() or model.has_open_sets or model.terminal_cost):
        return []
    relaxation = Relaxation("compact", scales=tuple((controls.half * is_narrowed).tolist()))
    shorts = _shorts(task) if model.terminal_cost else [0.0]
    return [Candidate(relaxation, short=short) for short in shorts]


def _shorts(task: Task) -> list[float]:
    """A budget is ruled out all at once or not at all, so several rise towards the best cost."""
    return sorted({min(0.99 * k * task.options.gap, _LOWEST_BUDGET) for k in _BUDGETS})[::-1]


def _has_a_fixed_time(task: Task) -> bool:
    """Or nearly so. Then the cost is all that counts, and its rate may come near 0."""
    first, last = window(task.memory)
    return 2 * first > last
