"""The loop: it gives each piece of effort to a strategy, keeps the best bracket, and stops.

Strategies that expect to gain much go first, by their ranks. Otherwise all share the effort
equally, but for the one that has lately been closing the gap fastest, which gets more.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..result.records import relative_gap
from ..runtime import deadline
from .findings import Findings
from .state import SolverState
from .strategy import Offer, Priority, Strategy

_FAVOUR = 6.0  # of the fastest strategy's share to an ordinary one, and of that to a long shot's
# A gain counts until the effort has grown so many times. The leader's next may take long.
_MEMORY = (3.0, 6.0)
_COMPILING = 0.6  # of the time left
_LEEWAY = 3.0  # seconds; what is this short may run over, as its estimate may well be too high
_NARROWEST = 1e-9  # closing a gap beyond this, or beyond what was asked for, is no gain
_CUT_SHORT = Findings(0.0, is_cut_short=True)


@dataclasses.dataclass
class Worker:
    """A strategy, its state, and its record."""

    strategy: Strategy[Any]
    state: Any
    rank: int = 0  # the lowest goes first
    is_decisive: bool = False  # whether it may well end the run; then only it is warmed up
    effort: float = 0.0
    outlook: float = 0.0
    gains: list[tuple[float, float]] = dataclasses.field(default_factory=list)  # at which effort

    def note(self, found: Findings, before: SolverState, after: SolverState) -> None:
        outlook = max(self.outlook, found.outlook)
        own = _distance(after, self.outlook) - _distance(after, outlook)
        common = _distance(before) - _distance(after)
        self.effort, self.outlook = self.effort + found.effort, outlook
        if max(own, common) > 0:
            self.gains.append((self.effort, max(own, common)))

    def pace(self, solver: SolverState) -> float:
        """The share of its remaining way that a unit of effort has lately been taking it."""
        is_leading = bool(self.outlook >= solver.bracket.lower_bound > 0)
        since = self.effort / _MEMORY[is_leading]
        recent = sum(gain for effort, gain in self.gains if effort > since)
        remaining = 1 + _distance(solver, self.outlook or None)
        return recent / max(self.effort, 1e-9) / remaining

    def debt(self, offer: Offer, relative_pace: float) -> float:
        """The effort that it has had, or asks for at once, for each of its shares."""
        share = 1 + (_FAVOUR - 1) * relative_pace
        share /= _FAVOUR if offer.priority is Priority.LONG_SHOT else 1
        return max(self.effort, offer.cost) / share


class Step(NamedTuple):
    method: str
    found: Findings
    solver: SolverState  # afterwards


def run(workers: Sequence[Worker], solver: SolverState) -> Iterator[Step]:
    while not (solver.bracket.dispute or solver.task.clock.expired()):
        try:
            with deadline.until(solver.task.clock.last_moment):
                worker, found = _turn(workers, solver)
        except deadline.OverdueError:
            worker, found = None, _CUT_SHORT
        if found is None:
            return
        before, solver = solver, solver.after(found)
        if worker is None:
            yield Step("", found, solver)
            return
        worker.note(found, before, solver)
        yield Step(worker.strategy.method, found, solver)


def _turn(workers: Sequence[Worker], solver: SolverState) -> tuple[Worker | None, Findings | None]:
    made = offers(workers, solver) if solver.bracket.upper_bound else []
    # A compilation cannot be stopped, so one that would use up the time is never begun.
    allowed = _COMPILING * solver.task.clock.remaining + _LEEWAY
    in_time = [(worker, offer) for worker, offer in made if offer.compilation <= allowed]
    if (choice := choose(in_time, solver)) is None:
        return None, None if choose(made, solver) is None else _CUT_SHORT
    worker = choice[0]
    found, worker.state = worker.strategy.step(worker.state, solver)
    return worker, found


def offers(workers: Sequence[Worker], solver: SolverState) -> list[tuple[Worker, Offer]]:
    return [
        (worker, offer)
        for worker in workers
        if (offer := worker.strategy.offer(worker.state, solver))
        and (offer.is_owed or not solver.is_met)
    ]


def choose(
    open_offers: Sequence[tuple[Worker, Offer]], solver: SolverState
) -> tuple[Worker, Offer] | None:
    highest = max((offer.priority for _, offer in open_offers), default=Priority.LONG_SHOT)
    if highest is Priority.LONG_SHOT:
        return None
    if highest > Priority.SHARED:
        urgent = [pair for pair in open_offers if pair[1].priority is highest]
        return min(urgent, key=lambda pair: (pair[0].rank, pair[1].cost))
    fastest = max(worker.pace(solver) for worker, _ in open_offers) or 1.0
    return min(open_offers, key=lambda pair: pair[0].debt(pair[1], pair[0].pace(solver) / fastest))


def _distance(solver: SolverState, lower: float | None = None) -> float:
    """The logarithm of the factor by which the gap has yet to shrink."""
    bracket, wanted = solver.bracket, max(solver.task.options.gap, _NARROWEST)
    gap = relative_gap(bracket.lower_bound if lower is None else lower, bracket.upper_bound)
    return math.log(max(gap / wanted, 1))
