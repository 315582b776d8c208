"""One branch of the tree. It grows in place, and each claim in it has passed the checker."""

from collections.abc import Callable, Generator, Iterator

import numpy as np

from ...certify.squares.costate import Push
from ...certify.squares.proof import SLABS, Checker
from ...certify.squares.tree import Bound, Claim, Tree
from ...certify.tube.corridor import Corridor
from ...certify.tube.proof import depth_first
from ...runtime.clock import Clock
from .interior_point import InteriorPoint, Iterate, Program, Report
from .levels import Level, Levels
from .program import Posed
from .settings import SETTINGS


class Branch:
    """Its generators yield the effort of each iteration."""

    def __init__(
        self,
        checker: Checker,
        levels: Levels,
        corridor: Corridor,
        rng: np.random.Generator,
        clock: Clock,
    ) -> None:
        self.checker, self.levels, self.corridor, self.rng, self.clock = (
            checker,
            levels,
            corridor,
            rng,
            clock,
        )
        self.claims: list[Claim] = []
        self.children: list[Branch] = []
        self.split: Bound | None = None
        self.widest: Bound | None = None  # where its last relaxation spread the paths most

    @property
    def tree(self) -> Tree:
        return Tree(tuple(self.claims), self.split, tuple(child.tree for child in self.children))

    @property
    def soonest(self) -> "Branch":
        leaves = (branch for branch in depth_first(self) if not branch.children)
        return min(leaves, key=lambda leaf: leaf.corridor.earliest)

    def delay(self, level: Level, goal: float) -> Iterator[float]:
        """Raise its earliest arrival."""
        posed, horizon = self._posed(level), self.corridor.times[-1]
        enough = float(np.interp(goal, posed.times, posed.ceilings)) + SETTINGS.finest

        def is_done(report: Report) -> bool:
            accuracy = SETTINGS.accuracy * min(enough - report.value, abs(report.value))
            return _worth(report) > enough or report.gap < max(accuracy, SETTINGS.finest)

        if (iterate := (yield from self._solved(posed.program, level, is_done))) is not None:
            self.widest = self._widest(posed, iterate)
            self._claim(Bound(SLABS, 0, 0, 0.0), posed, iterate, horizon)

    def narrow(self, level: Level, states: list[int]) -> Iterator[float]:
        """Bound those states from both sides, at each knot that surely comes before the arrival."""
        posed, lifted = self._posed(level), self.checker.lifted
        for slab in range(1, posed.first):
            knot = slab * SLABS // level.slabs
            for state, side in ((state, side) for state in states for side in (0, 1)):
                if self.corridor.is_empty or self.clock.expired():
                    return
                program = posed.pushed(Push(slab, state, 2 * side - 1))
                iterate = yield from self._solved(
                    program, level, lambda r: r.gap < SETTINGS.narrowing_accuracy
                )
                if iterate is not None:
                    self._claim(Bound(knot, state, side, 0.0), posed, iterate, lifted.scale[state])

    def fork(self) -> bool:
        if self.widest is not None and not self.corridor.is_empty:
            self.split, halves = self.widest, self.checker.halves(self.corridor, self.widest)
            self.children = [
                Branch(self.checker, self.levels, half, self.rng, self.clock) for half in halves
            ]
        return bool(self.children)

    def _posed(self, level: Level) -> Posed:
        times = np.interp(
            np.linspace(0, SLABS, level.slabs + 1), np.arange(SLABS + 1), self.corridor.times
        )
        return Posed(self.levels.space(level.degrees), self.corridor, times, self.rng)

    def _solved(
        self, program: Program, level: Level, is_done: Callable[[Report], bool]
    ) -> Generator[float, None, Iterate | None]:
        """The most promising iterate. Late ones may have lost their accuracy."""
        solver = InteriorPoint(program)
        iterate, best, most = solver.first, None, -np.inf
        for _ in range(SETTINGS.most_iterations):
            iterate, report = solver.advance(iterate)
            if _worth(report) > most:
                best, most = iterate, _worth(report)
            if not np.isfinite(report).all() or is_done(report) or self.clock.expired():
                break
            yield self.levels.seconds(level)
        return best

    def _claim(self, bound: Bound, posed: Posed, iterate: Iterate, unit: float) -> None:
        costate, sign = posed.costate(iterate), 2 * bound.side - 1
        value = self.checker.proved(self.corridor, bound, costate)
        if value != self.corridor.times[-1] or bound.state:  # that is no estimate, but the end
            value += sign * SETTINGS.spare * unit
        ends = self.corridor.knots[:, bound.knot, bound.state]
        left = sign * (value - ends[1 - bound.side])
        if left < np.ptp(ends) * (SETTINGS.worth_narrowing if bound.state else 1):
            claim = Claim(bound._replace(value=value), costate)
            if (narrower := self.checker.after(self.corridor, claim)) is not None:
                self.corridor = narrower
                self.claims.append(claim)

    def _widest(self, posed: Posed, iterate: Iterate) -> Bound | None:
        """The weights of each slab's first mean are a law of the state as that slab begins."""
        lifted, count = self.checker.lifted, SETTINGS.degree_in_time + 1
        states = [i for i in lifted.rates if 0 < i <= lifted.model.size]
        weights = iterate.by_family()[0].weights[::count, 0][1 : posed.first + 1]
        places = posed.points[::count][1 : posed.first + 1, states]
        if places.size == 0:
            return None
        means, squares = (
            np.einsum("ksp,kp->ks", places**k, weights / weights.sum(axis=1, keepdims=True))
            for k in (1, 2)
        )
        slab, k = np.unravel_index(np.nan_to_num(squares - means**2).argmax(), means.shape)
        knot, state = (int(slab) + 1) * SLABS // (len(posed.times) - 1), states[k]
        value = float(lifted.centre[state] + lifted.scale[state] * means[slab, k])
        lower, upper = self.corridor.knots[:, knot, state]
        return Bound(knot, state, 0, value) if lower < value < upper else None


def _worth(report: Report) -> float:
    return report.value - SETTINGS.magnified * report.residual
