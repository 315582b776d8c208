"""The loop: it gives each piece of effort to a strategy, keeps the best bracket, and stops."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

from ..result.records import relative_gap
from .strategy import Findings, Priority, Standing, Strategy

_BOOST = 5.0  # the strategy that is set to finish first gets this many extra shares of the effort
_NARROWEST = 1e-9  # closing a gap beyond this, or beyond what was asked for, is no gain


@dataclasses.dataclass
class Worker:
    """A strategy, its state, and its record."""

    strategy: Strategy[Any]
    state: Any
    effort: float = 0.0
    outlook: float = 0.0
    gains: list[tuple[float, float]] = dataclasses.field(default_factory=list)  # at which effort

    def note(self, found: Findings, before: Standing, after: Standing) -> None:
        outlook = max(self.outlook, found.outlook)
        own = _distance(after, self.outlook) - _distance(after, outlook)
        common = _distance(before) - _distance(after)
        self.effort, self.outlook = self.effort + found.effort, outlook
        if max(own, common) > 0:
            self.gains.append((self.effort, max(own, common)))

    def pace(self, standing: Standing) -> float:
        """The share of its remaining way that a unit of effort has lately been taking it."""
        recent = sum(gain for effort, gain in self.gains if effort > self.effort / 3)
        remaining = 1 + _distance(standing, self.outlook or None)
        return recent / max(self.effort, 1e-9) / remaining

    def debt(self, relative_pace: float) -> float:
        """The effort that it has had, for each of its shares. The least goes next."""
        shares = self.strategy.share * (1 + _BOOST * relative_pace)
        return self.effort / shares if self.effort else self.strategy.handicap


def run(workers: Sequence[Worker], standing: Standing) -> Iterator[tuple[Findings, Standing]]:
    """Yield what each step found, and where that leaves the run."""
    while not (standing.bracket.dispute or standing.task.clock.expired()):
        if standing.bracket.upper_bound == 0 or (worker := _choose(workers, standing)) is None:
            return
        found, worker.state = worker.strategy.step(worker.state, standing)
        before, standing = standing, standing.after(found)
        worker.note(found, before, standing)
        yield found, standing


def _choose(workers: Sequence[Worker], standing: Standing) -> Worker | None:
    priorities = [worker.strategy.priority(worker.state, standing) for worker in workers]
    if Priority.FIRST in priorities:
        return workers[priorities.index(Priority.FIRST)]
    if Priority.SHARED not in priorities or standing.is_met:
        return None
    willing = [worker for worker, priority in zip(workers, priorities, strict=True) if priority]
    fastest = max(worker.pace(standing) for worker in willing) or 1.0
    return min(willing, key=lambda worker: worker.debt(worker.pace(standing) / fastest))


def _distance(standing: Standing, lower: float | None = None) -> float:
    """The logarithm of the factor by which the gap has yet to shrink."""
    bracket, wanted = standing.bracket, max(standing.task.options.gap, _NARROWEST)
    gap = relative_gap(bracket.lower_bound if lower is None else lower, bracket.upper_bound)
    return math.log(max(gap / wanted, 1))
