"""Keeps the best checked trajectory, and tries harder each time it is asked."""

import numpy as np

from ..model.model import Model
from ..runtime.clock import Clock
from .explore import MOST_SUBSTEPS, explore
from .polish import Polished, polish
from .refine import enough_substeps, resample, settle
from .result import Trajectory
from .search import search
from .shooting import SEGMENTS, Plan

_FEASIBLE = 1e-4
_MOST_VARIABLES = 400  # SLSQP's work grows with their cube


class Planner:
    def __init__(self, model: Model, rng: np.random.Generator, clock: Clock) -> None:
        self.model, self.rng = model, rng
        self.units, self.substeps = explore(model, rng, clock)
        self.best: Trajectory | None = None
        self.searches = 0
        self._refined: list[float] = []

    @property
    def time(self) -> float:
        return np.inf if self.best is None else float(self.best.ts[-1])

    def search(self, clock: Clock) -> None:
        """Search from fresh starts: around the best time so far, or else further afield."""
        segments, unit = SEGMENTS, self.units.time
        if self.best is not None:
            times = (0.4 * self.time, [0.95, 0.8, 1.2][self.searches % 3] * self.time)
        else:
            stretch = [1, 5, 1, 25, 0.2, 125][self.searches % 6]
            times = (0.7 * stretch * unit, 7 * stretch * unit)
        longest = min(times[1], 1.5 * (self.model.problem.horizon or np.inf))
        times = (min(times[0], longest / 3), longest)
        # Steps in the search may be coarser than those that `explore` found accurate.
        steps = SEGMENTS * max(self.substeps * np.sqrt(times[0] * times[1]) / unit / 2, 1)
        if steps >= 4 * SEGMENTS and self.searches > 0:
            segments *= 3
        substeps = int(min(2 ** np.ceil(np.log2(max(steps / segments, 2))), MOST_SUBSTEPS))
        self.searches += 1
        system = self.model.system
        plans = search(system, self.units, self.rng, clock.share(0.5), times, segments, substeps)
        self.consider(plans, clock)

    def consider(self, plans: list[Plan], clock: Clock) -> None:
        """Polish the first few of `plans` roughly, and the best of those in full."""
        rough: list[Polished] = []
        ranking = clock.share(0.5)
        for tried, plan in enumerate(plans):
            feasible = sum(result.violation < _FEASIBLE for result in rough)
            if tried >= (4 if feasible else 8) or (tried and ranking.expired()):
                break
            rough.append(self._polish(plan, clock, 40, retime=bool(self.model.system.controls.listed)))
        for plan, violation in sorted(rough, key=lambda r: r.plan.time * (1 + 30 * r.violation)):
            seen = any(abs(plan.time / time - 1) < 2e-4 for time in self._refined)
            if violation < 100 * _FEASIBLE and plan.time < 1.003 * self.time and not seen:
                self._refined.append(plan.time)
                self._refine(plan, clock)
                if clock.expired():
                    break

    def fit(self, plan: Plan) -> Plan:
        """`plan` on as many segments as the polish starts with."""
        return resample(self.model, plan, SEGMENTS, self.rng)

    def offer(self, trajectory: Trajectory | None) -> None:
        horizon = self.model.problem.horizon or np.inf
        if trajectory is not None and trajectory.ts[-1] < min(self.time, horizon * (1 + 1e-9)):
            self.best = trajectory

    def _polish(self, plan: Plan, clock: Clock, iterations: int, retime: bool = True) -> Polished:
        corrections = enough_substeps(self.model, self.units, plan, 1e-4)
        return polish(
            self.model, self.units, plan, corrections, clock, iterations=iterations, retime=retime
        )

    def _refine(self, plan: Plan, clock: Clock) -> None:
        """Free the switching times, then double the segments for as long as it pays."""
        per_segment = len(self.model.system.controls.continuous) + 1
        results = [self._polish(plan, clock.share(0.5), 100)]
        while not clock.expired():
            plan, segments = results[-1].plan, 2 * len(results[-1].plan.durations)
            settled = len(results) > 1 and plan.time > (1 - 3e-4) * results[-2].plan.time
            if settled or segments * per_segment > _MOST_VARIABLES / (1 + (len(results) == 1)):
                break
            finer = resample(self.model, plan, segments, self.rng)
            results.append(self._polish(finer, clock.share(0.5), 100))
        for result in sorted(results, key=lambda r: r.plan.time * (1 + r.violation)):
            promise = result.plan.time * (1 + result.violation + 2e-5)
            if result.violation < 10 * _FEASIBLE and promise < self.time:
                self.offer(settle(self.model, self.units, result.plan, clock))
