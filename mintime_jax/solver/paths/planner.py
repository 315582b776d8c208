"""Keeps the best checked trajectory, and tries harder each time it is asked."""

from typing import Any

import numpy as np

from ...model.domain import Boxes
from ...model.model import Model
from ...runtime.clock import Clock
from ...value.function import ValueFunction
from ...feedback.closed_loop import as_plan, law_of, run_closed_loop
from ...trajectory.explore import MOST_SUBSTEPS, explore
from ...feedback.law import STEPS
from ...trajectory.polish import Polished, polish
from ...trajectory.program import Program
from ...trajectory.refine import enough_substeps, resample, settle, snapped
from ...certify.path.replay import Replay, replay
from ...model.trajectory import Simulation, Trajectory
from ...trajectory.search import search
from ...trajectory.shooting import SEGMENTS, Plan, batch_size, integrate, random_controls
from ...trajectory.smoothing import without_jumps

_FEASIBLE = 1e-4
_SMOOTH = 3e-5
_MOST_VARIABLES = 400  # the polish's work grows with their cube


class Planner:
    def __init__(self, model: Model, rng: np.random.Generator, clock: Clock) -> None:
        self.model, self.rng = model, rng
        self.units, self.substeps, self._is_gentle = explore(model, rng, clock)
        self.smooth = without_jumps(model, self.units, rng)
        self.best: Trajectory | None = None
        self.searches = 0
        self._refined: list[float] = []
        self._put_off: Plan | None = None  # the best plan, if its polish is unfinished
        self._followed: tuple[ValueFunction, Simulation] | None = None
        self._path: tuple[Trajectory | None, Any] = None, None
        self._reach: tuple[float, Any] = np.nan, None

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
        # Obstacles and constraints are seen only at the steps, so they need theirs regardless.
        is_open = not (self.model.system.obstacles or self.model.constraint)
        if self._is_gentle and is_open and times[1] <= 7 * unit:
            substeps = 1
        self.searches += 1
        system = self.smooth.system
        plans = search(system, self.units, self.rng, clock.share(0.5), times, segments, substeps)
        # If the first search misses the best route, the gap will show.
        self.consider(plans, clock, hurry=self.searches == 1)

    def consider(self, plans: list[Plan], clock: Clock, *, hurry: bool = False) -> None:
        """Polish the first few of `plans` roughly, and the best of those in full."""
        rough: list[Polished] = []
        ranking = clock.share(0.5)
        for tried, plan in enumerate(plans):
            feasible = sum(result.violation < _FEASIBLE for result in rough)
            is_enough = hurry and feasible == tried and _is_decided(plans, rough)
            if is_enough or tried >= (4 if feasible else 8):
                break
            if (ranking if tried else clock).expired():
                break
            rough.append(
                self._polish(plan, clock, 30, 1e-4, retime=bool(self.model.system.controls.listed))
            )
        # Refinement gains a little, so a plan as good as an earlier rough one is nothing new.
        to_beat = (1 - 2e-4) * min(self._refined, default=np.inf)
        for plan, violation, _ in sorted(rough, key=lambda r: r.plan.time * (1 + 30 * r.violation)):
            seen = any(abs(plan.time / time - 1) < 2e-4 for time in self._refined)
            if (
                violation < 100 * _FEASIBLE
                and plan.time < min(to_beat, 1.003 * self.time)
                and not (seen or clock.expired())
            ):
                before = self.time
                self._refine(plan, clock)
                self._refined += [plan.time] * (self.time < before)

    def finish(self, clock: Clock) -> None:
        """Complete a polish that was put off, unless a better route has turned up since."""
        if self._put_off is None or clock.expired():
            return
        plan, self._put_off = self._put_off, None
        if plan.time < 1.02 * self.time:
            self._refine(self._fit(plan), clock)

    def adopt(self, plans: list[Plan], clock: Clock) -> None:
        """Keep the user's plans if they arrive as they are, and polish them."""
        for plan in plans:
            checked = replay(self.model, np.r_[0, np.cumsum(plan.durations)], plan.controls)
            self._offer_replayed(checked if checked.ok else None)
        self.consider([self._fit(plan) for plan in plans], clock)

    def follow(self, value: ValueFunction, clock: Clock) -> Simulation:
        """Run the feedback of `value` from the start."""
        if self._followed is None or self._followed[0] is not value:
            (lower, upper), start = value.basis.box, self.model.system.start[None]
            ts = np.linspace(0, 1.5 * upper[0], 3 * STEPS // 2 + 1)
            run = run_closed_loop(
                self.model, law_of(self.model, value), start, ts, (upper - lower)[1:], clock
            )
            self._followed = value, run
        return self._followed[1]

    def feedback_time(self, value: ValueFunction, clock: Clock) -> float | None:
        arrival = np.inf if clock.expired() else float(self.follow(value, clock).arrival_times[0])
        return None if arrival == np.inf and clock.expired() else arrival

    def learn_from(self, run: Simulation, clock: Clock) -> None:
        plan = as_plan(self.model, self.units, run)
        if plan is not None:
            self.consider([self._fit(plan)], clock)

    def path_points(self) -> np.ndarray:
        """Columns `(t, x, u)` at even times along the best path."""
        assert self.best is not None
        if self._path[0] is not self.best:
            checked = replay(self.model, self.best.ts, self.best.us)
            self._path = self.best, _at_even_times(self.model, checked)
        return self._path[1]

    def hints(self) -> np.ndarray:
        """Columns `(t, x, u)` on the best path and the last closed loop."""
        parts = [np.zeros((1 + self.model.size + self.model.system.controls.size, 0))]
        if self.best is not None:
            parts.append(self.path_points())
        if self._followed is not None:
            run = self._followed[1]
            parts.append(
                np.vstack(
                    [run.ts[:-1], *self.model.system.wrap(np, list(run.xs[0, :-1].T)), run.us[0].T]
                )
            )
        points = np.hstack(parts)
        return points[:, np.isfinite(points).all(axis=0)]

    def reach(self, horizon: float) -> Boxes:
        """The box of the states that were seen within `horizon`. It proves nothing."""
        if self._reach[0] != horizon:
            system = self.model.system
            controls = random_controls(system, self.rng, SEGMENTS, batch_size(system))
            plans = Plan(np.full((SEGMENTS, controls.shape[-1]), horizon / SEGMENTS), controls)
            substeps = min(int(np.ceil(self.substeps * horizon / self.units.time)), MOST_SUBSTEPS)
            states = integrate(system, plans, substeps)[1].reshape(system.size, -1)
            if self.best is not None:
                states = np.hstack([states, self.best.xs.T])
            states = np.clip(np.nan_to_num(states).T, system.lower, system.upper)
            box = Boxes(
                np.r_[0, states.min(axis=0)][None], np.r_[horizon, states.max(axis=0)][None]
            )
            self._reach = horizon, box
        return self._reach[1]

    def _fit(self, plan: Plan) -> Plan:
        return resample(self.model, snapped(self.model, plan), SEGMENTS, self.rng)

    def offer(self, trajectory: Trajectory | None) -> None:
        horizon = self.model.problem.horizon or np.inf
        if trajectory is not None and trajectory.ts[-1] < min(self.time, horizon * (1 + 1e-9)):
            self.best = trajectory

    def _offer_replayed(self, checked: Replay | None) -> None:
        if checked is None:
            return
        self.offer(checked.trajectory)
        if self.best is checked.trajectory:
            self._path = self.best, _at_even_times(self.model, checked)

    def _polish(
        self, plan: Plan, clock: Clock, iterations: int, tolerance: float, retime: bool = True
    ) -> Polished:
        corrections = enough_substeps(self.smooth, self.units, plan, 1e-4)
        return polish(
            Program(self.smooth, self.units, plan, corrections, retime),
            clock,
            iterations,
            tolerance,
        )

    def _refine(self, plan: Plan, clock: Clock) -> None:
        """Free the switching times, then double the segments for as long as it pays."""
        per_segment = len(self.model.system.controls.continuous) + 1
        is_first = self.best is None
        results = [self._polish(plan, clock.share(0.5), 30 if is_first else 60, 1e-6)]
        # A polish that crawls is far from home, and a feedback may soon know a short cut.
        # And finer segments do so little for a smooth control that the gap may close without.
        can_wait = not results[0].is_final or _roughness(self.model, results[0].plan) < _SMOOTH
        if is_first and can_wait and self._settle(results, clock):
            self._put_off = results[0].plan
            return
        while not clock.expired():
            plan, segments = results[-1].plan, 2 * len(results[-1].plan.durations)
            settled = len(results) > 1 and plan.time > (1 - 3e-4) * results[-2].plan.time
            if settled or segments * per_segment > _MOST_VARIABLES:
                break
            finer = resample(self.model, plan, segments, self.rng)
            results.append(self._polish(finer, clock.share(0.5), 60, 1e-6))
        self._settle(results, clock)

    def _settle(self, results: list[Polished], clock: Clock) -> bool:
        """Whether one of `results` has become the best trajectory."""
        before = self.time
        for result in sorted(results, key=lambda r: r.plan.time * (1 + r.violation)):
            promise = result.plan.time * (1 + result.violation + 5e-6)
            if result.violation < 10 * _FEASIBLE and promise < self.time:
                self._offer_replayed(settle(self.smooth, self.units, result.plan, clock))
        return self.time < before


def _at_even_times(model: Model, checked: Replay) -> np.ndarray:
    ts, us = checked.trajectory.ts, checked.trajectory.us
    dense = checked.points.reshape(1 + model.size, -1)
    times = (np.arange(STEPS) + 0.5) * ts[-1] / STEPS
    xs = model.system.wrap(np, [np.interp(times, dense[0], row) for row in dense[1:]])
    return np.vstack([times, *xs, us[np.searchsorted(ts, times) - 1].T])


def _is_decided(plans: list[Plan], polished: list[Polished]) -> bool:
    """Whether two routes agree, or the search had the first right and the runner-up is slower."""
    times = [result.plan.time for result in polished]
    if len(times) == 1:
        is_ahead = all(runner_up.time > times[0] for runner_up in plans[1:2])
        return is_ahead and abs(plans[0].time / times[0] - 1) < 1e-2
    return len(times) == 2 and abs(times[0] / times[1] - 1) < 1e-3


def _roughness(model: Model, plan: Plan) -> float:
    """About the share of the time that is lost by holding the control, if its set is round."""
    controls = model.system.controls
    half = np.maximum(controls.upper - controls.lower, 1e-300) / 2
    return float(np.sum((np.diff(plan.controls, axis=0) / half) ** 2) / len(plan.controls) / 24)
