"""The loop: it gives each piece of effort to a strategy, keeps the best bracket, and stops."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..result.records import relative_gap
from .findings import Findings
from .standing import Standing
from .strategy import Offer, Strategy

_BOOST = 5.0  # the strategy that is set to finish first gets this many extra shares of the effort
# A gain counts until the effort has grown so many times. The leader's next may take long.
_MEMORY = (3.0, 6.0)
_COMPILING = 0.6  # of the time left
_LEEWAY = 3.0  # seconds; what is this short may run over, as its estimate may well be too high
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
        is_leading = bool(self.outlook >= standing.bracket.lower_bound > 0)
        since = self.effort / _MEMORY[is_leading]
        recent = sum(gain for effort, gain in self.gains if effort > since)
        remaining = 1 + _distance(standing, self.outlook or None)
        return recent / max(self.effort, 1e-9) / remaining

    def debt(self, offer: Offer, relative_pace: float) -> float:
        """The effort that it has had, or asks for at once, for each of its shares."""
        return max(self.effort, offer.cost) / (self.strategy.share * (1 + _BOOST * relative_pace))


class Step(NamedTuple):
    method: str
    found: Findings
    standing: Standing  # afterwards


def run(workers: Sequence[Worker], standing: Standing) -> Iterator[Step]:
    while not (standing.bracket.dispute or standing.task.clock.expired()):
        made = offers(workers, standing) if standing.bracket.upper_bound else []
        # A compilation cannot be stopped, so one that would use up the time is never begun.
        allowed = _COMPILING * standing.task.clock.remaining + _LEEWAY
        in_time = [(worker, offer) for worker, offer in made if offer.compilation <= allowed]
        if (choice := choose(in_time, standing)) is None:
            if choose(made, standing) is not None:
                yield Step("", skipped := Findings(0.0, is_cut_short=True), standing.after(skipped))
            return
        worker, before = choice[0], standing
        found, worker.state = worker.strategy.step(worker.state, before)
        standing = before.after(found)
        worker.note(found, before, standing)
        yield Step(worker.strategy.method, found, standing)


def offers(workers: Sequence[Worker], standing: Standing) -> list[tuple[Worker, Offer]]:
    return [
        (worker, offer)
        for worker in workers
        if (offer := worker.strategy.offer(worker.state, standing))
        and (offer.is_owed or not standing.is_met)
    ]


def choose(
    open_offers: Sequence[tuple[Worker, Offer]], standing: Standing
) -> tuple[Worker, Offer] | None:
    """The best forecast of gain for cost. Without any, the least debt."""
    if all(offer.is_long_shot for _, offer in open_offers):
        return None
    if forecasts := [pair for pair in open_offers if pair[1].gain > 0]:
        return max(forecasts, key=lambda pair: pair[1].gain / pair[1].cost)
    fastest = max(worker.pace(standing) for worker, _ in open_offers) or 1.0
    return min(
        open_offers, key=lambda pair: pair[0].debt(pair[1], pair[0].pace(standing) / fastest)
    )


def _distance(standing: Standing, lower: float | None = None) -> float:
    """The logarithm of the factor by which the gap has yet to shrink."""
    bracket, wanted = standing.bracket, max(standing.task.options.gap, _NARROWEST)
    gap = relative_gap(bracket.lower_bound if lower is None else lower, bracket.upper_bound)
    return math.log(max(gap / wanted, 1))
