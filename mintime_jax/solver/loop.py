"""The loop: it gives each piece of effort to a strategy, keeps the best bracket, and stops."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

from ..result.records import relative_gap
from .strategy import Findings, Priority, Standing, Strategy

_BOOST = 3.0  # the strategy that gains fastest gets this many extra shares of the effort
_NARROWEST = 1e-9  # closing a gap beyond this, or beyond what was asked for, is no gain


@dataclasses.dataclass
class Worker:
    """A strategy, its state, and its record."""

    strategy: Strategy[Any]
    state: Any
    effort: float = 0.0
    gains: list[tuple[float, float]] = dataclasses.field(default_factory=list)  # at which effort

    def debt(self, fastest: float) -> float:
        """The effort that it has had, for each of its shares. The least goes next."""
        shares = self.strategy.share * (1 + _BOOST * self.pace / fastest)
        return self.effort / shares if self.effort else self.strategy.handicap

    @property
    def pace(self) -> float:
        """How fast it has been closing the gap, over the later part of its effort."""
        recent = sum(gain for effort, gain in self.gains if effort > self.effort / 3)
        return recent / self.effort if recent else 0.0


def run(workers: Sequence[Worker], standing: Standing) -> Iterator[tuple[Findings, Standing]]:
    """Yield what each step found, and where that leaves the run."""
    while not (standing.bracket.dispute or standing.task.clock.expired()):
        if (worker := _choose(workers, standing)) is None:
            return
        found, worker.state = worker.strategy.step(worker.state, standing)
        before, standing = standing, standing.after(found)
        worker.effort += found.effort
        if (gain := math.log(_gap(before) / _gap(standing))) > 0:
            worker.gains.append((worker.effort, gain))
        yield found, standing


def _choose(workers: Sequence[Worker], standing: Standing) -> Worker | None:
    priorities = [worker.strategy.priority(worker.state, standing) for worker in workers]
    if Priority.FIRST in priorities:
        return workers[priorities.index(Priority.FIRST)]
    if Priority.SHARED not in priorities or standing.is_met:
        return None
    willing = [worker for worker, priority in zip(workers, priorities, strict=True) if priority]
    fastest = max(worker.pace for worker in willing) or 1.0
    return min(willing, key=lambda worker: worker.debt(fastest))


def _gap(standing: Standing) -> float:
    gap = relative_gap(standing.bracket.lower_bound, standing.bracket.upper_bound)
    return max(gap, standing.task.options.gap, _NARROWEST)
