"""The strategy that looks for routes from random starts, and leaves them as warm starts."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from ...loop.findings import Findings, WarmStart
from ...loop.state import SolverState
from ...loop.strategy import Offer, Priority, Strategy
from ...loop.task import Task
from ...paths.explore import MOST_SUBSTEPS
from ...result.solution import Solution
from ...runtime.clock import Clock
from .multistart import search
from .scope import can_shoot


@dataclasses.dataclass(frozen=True)
class SearchSettings:
    # Without a path, in the problem's unit of time, which tends to fall short of the minimal time.
    window: tuple[float, float] = (0.7, 7.0)
    time_factors: tuple[float, ...] = (1, 5, 1, 25, 0.2, 125)  # of that window, search by search
    # With a path, in its time. A faster route is often found only by first allowing a slower one.
    shortest: float = 0.4
    longest: tuple[float, ...] = (1.2, 0.8, 0.95)
    likely: float = 3.0  # of the unit of time: a guess at a path's, before there is one
    past_horizon: float = 1.5  # a route that is a little late may be polished to be in time
    blind_searches: int = 2  # before the other strategies get a turn, even without a path
    usual_substeps: int = 4
    close_enough: float = 0.99  # of the path's time: a higher estimate leaves no room for another
    clock_share: float = 0.35  # of the time left, so that the polish has as much
    effort: float = 1.5  # of one search and the polish of its routes, with those
    kernels: int = 3  # that the first compiles
    dear: float = 3.0  # nominal seconds for one of them: then a first search waits its turn


@dataclasses.dataclass(frozen=True)
class Searches:
    rng: np.random.Generator
    count: int = 0
    is_due: bool = True  # a first search is, unless a route came from elsewhere


@dataclasses.dataclass(frozen=True)
class Search(Strategy[Searches]):
    method = "shooting"
    settings: SearchSettings = dataclasses.field(default_factory=SearchSettings)

    def applies(self, task: Task) -> bool:
        return can_shoot(task)

    def begin(self, task: Task) -> Searches:
        return Searches(task.random("search"))

    def offer(self, state: Searches, solver: SolverState) -> Offer | None:
        offer = self._compiled_offer(state, solver)
        kernels = 0 if state.count else self.settings.kernels
        return offer and offer.compiling(kernels * solver.task.compilation)

    def _compiled_offer(self, state: Searches, solver: SolverState) -> Offer | None:
        task, settings, has_path = solver.task, self.settings, solver.bracket.path is not None
        cost = settings.effort
        if state.count == 0 and has_path and solver.has_searched:
            return None
        if state.is_due and not (has_path and task.compilation > settings.dear):
            return Offer(cost, Priority.PROMISING)
        if not has_path:
            # Each horizon that has been ruled out is a reason to look further afield.
            due = settings.blind_searches + task.trial_horizons.index(solver.horizon)
            is_due = state.count < due
        elif solver.promise >= max(settings.close_enough * solver.horizon, solver.goal):
            return None
        else:
            is_due = False
        return Offer(cost, Priority.PROMISING if is_due else Priority.LONG_SHOT)

    def step(self, state: Searches, solver: SolverState) -> tuple[Findings, Searches]:
        task, settings = solver.task, self.settings
        times = self._times(state.count, solver)
        substeps = self._substeps(task, times)
        clock = task.clock.share(settings.clock_share)
        units = task.scales.units
        plans = search(task.smooth.system, units, state.rng, clock, times, substeps)
        # If the first search misses the best route, the gap will show.
        warm_start = WarmStart(plans, is_from_search=True, is_first_look=state.count == 0)
        effort = settings.effort * max(substeps / settings.usual_substeps, 1)
        state = Searches(state.rng, state.count + 1, is_due=False)
        return Findings(effort, warm_start=warm_start, has_searched=True), state

    def warm_ups(self, task: Task) -> list[Callable[[], object]]:
        """A search that ends at once. Its steps are a guess, as they depend on the first path."""
        system, units, rng = task.smooth.system, task.scales.units, np.random.default_rng(0)
        times = units.time, self.settings.likely * units.time
        substeps = self._substeps(task, times)
        return [lambda: search(system, units, rng, Clock.start(0), times, substeps)]

    def resume(
        self, state: Searches, task: Task, saved: Mapping[str, np.ndarray], stored: Solution
    ) -> Searches:
        return dataclasses.replace(state, is_due=False)

    def _times(self, count: int, solver: SolverState) -> tuple[float, float]:
        """Around the best time so far, or else further afield."""
        settings, task = self.settings, solver.task
        if solver.bracket.path is not None:
            unit = solver.horizon
            window = settings.shortest, settings.longest[count % len(settings.longest)]
        else:
            unit = (
                task.scales.units.time * settings.time_factors[count % len(settings.time_factors)]
            )
            window = settings.window
        longest = min(window[1] * unit, settings.past_horizon * task.model.horizon)
        return min(window[0] * unit, longest / 3), longest

    def _substeps(self, task: Task, times: tuple[float, float]) -> int:
        """The integration steps in each segment."""
        (units, accurate, is_gentle), settings = task.scales, self.settings
        # Steps in the search may be coarser than those that were found accurate.
        steps = max(accurate * np.sqrt(times[0] * times[1]) / units.time / 2, 1)
        # Obstacles and constraints are seen only at the steps, so they need theirs regardless.
        is_open = not (task.model.obstacles or task.model.constraint)
        if is_gentle and is_open and times[1] <= settings.window[1] * units.time:
            return 1
        return int(min(2 ** np.ceil(np.log2(max(steps, 2))), MOST_SUBSTEPS))
