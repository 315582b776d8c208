"""The strategy that looks for routes from random starts, and leaves them as leads."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...loop.strategy import Findings, Lead, Priority, Standing, Strategy
from ...loop.task import Task
from ...paths.explore import MOST_SUBSTEPS
from ...paths.rollout import SEGMENTS
from ...result.solution import Solution
from .multistart import search


@dataclasses.dataclass(frozen=True)
class SearchSettings:
    # Without a path, in the problem's unit of time, which tends to fall short of the minimal time.
    window: tuple[float, float] = (0.7, 7.0)
    stretches: tuple[float, ...] = (1, 5, 1, 25, 0.2, 125)  # of that window, search by search
    # With a path, in its time. A faster route is often found only by first allowing a slower one.
    shortest: float = 0.4
    longest: tuple[float, ...] = (1.2, 0.8, 0.95)
    past_horizon: float = 1.5  # a route that is a little late may be polished to be in time
    blind_searches: int = 2  # before the other strategies get a turn, even without a path
    long_steps: int = 4 * SEGMENTS  # a motion that needs this many gets more segments, on a retry
    close_enough: float = (
        0.99  # of the path's time: an estimate above it leaves no room for another
    )
    clock_share: float = 0.35  # of the time left, so that the polish has as much
    effort: float = 1.5  # of one search and the polish of its routes, per `long_steps` steps


@dataclasses.dataclass(frozen=True)
class Searches:
    rng: np.random.Generator
    count: int = 0
    is_owed: bool = True  # a first search is, unless a route came from elsewhere


@dataclasses.dataclass(frozen=True)
class Search(Strategy[Searches]):
    name, share = "search", 0.2
    settings: SearchSettings = dataclasses.field(default_factory=SearchSettings)

    def applies(self, task: Task) -> bool:
        return task.suits_shooting

    def begin(self, task: Task) -> Searches:
        return Searches(task.random(self.name))

    def priority(self, state: Searches, standing: Standing) -> Priority:
        task, settings = standing.task, self.settings
        if task.is_charted and (standing.bracket.path or standing.is_met):
            return Priority.NONE  # the mesh saw each route
        if state.is_owed:
            return Priority.NONE if standing.bracket.path and standing.is_met else Priority.FIRST
        if standing.bracket.path is None:
            if standing.is_met:
                return Priority.NONE
            # Each horizon that has been ruled out is a reason to look further afield.
            due = settings.blind_searches + task.trial_horizons.index(standing.horizon)
            return Priority.FIRST if state.count < due else Priority.SPARE
        if standing.promise >= max(settings.close_enough * standing.horizon, standing.goal):
            return Priority.NONE
        # A single level leaves no turns to share, so its gap earns one more search.
        if task.options.degree and standing.estimate is not None and state.count < 2:
            is_short = standing.estimate.at_start < settings.close_enough * standing.horizon
            return Priority.FIRST if is_short else Priority.NONE
        return Priority.SPARE

    def step(self, state: Searches, standing: Standing) -> tuple[Findings, Searches]:
        task, settings = standing.task, self.settings
        times = self._times(state.count, standing)
        segments, substeps = self._steps(state.count, task, times)
        clock = task.clock.share(settings.clock_share)
        units = task.scales.units
        plans = search(task.smooth.system, units, state.rng, clock, times, segments, substeps)
        # If the first search misses the best route, the gap will show.
        lead = Lead(plans, is_from_search=True, is_first_look=state.count == 0)
        effort = settings.effort * max(segments * substeps / settings.long_steps, 1)
        return Findings(effort, lead=lead), Searches(state.rng, state.count + 1, is_owed=False)

    def resume(
        self, state: Searches, task: Task, saved: Mapping[str, np.ndarray], stored: Solution
    ) -> Searches:
        return dataclasses.replace(state, is_owed=False)

    def borrow(self, state: Searches, loan: Any) -> Searches:
        """A neighbour's route, once mended, stands in for the first search."""
        return dataclasses.replace(state, is_owed=False)

    def _times(self, count: int, standing: Standing) -> tuple[float, float]:
        """Around the best time so far, or else further afield."""
        settings, task = self.settings, standing.task
        if standing.bracket.path is not None:
            unit = standing.horizon
            window = settings.shortest, settings.longest[count % len(settings.longest)]
        else:
            unit = task.scales.units.time * settings.stretches[count % len(settings.stretches)]
            window = settings.window
        longest = min(window[1] * unit, settings.past_horizon * task.model.horizon)
        return min(window[0] * unit, longest / 3), longest

    def _steps(self, count: int, task: Task, times: tuple[float, float]) -> tuple[int, int]:
        """The segments, and the integration steps in each."""
        (units, accurate, is_gentle), settings = task.scales, self.settings
        # Steps in the search may be coarser than those that were found accurate.
        steps = SEGMENTS * max(accurate * np.sqrt(times[0] * times[1]) / units.time / 2, 1)
        segments = 3 * SEGMENTS if steps >= settings.long_steps and count > 0 else SEGMENTS
        # Obstacles and constraints are seen only at the steps, so they need theirs regardless.
        is_open = not (task.model.obstacles or task.model.constraint)
        if is_gentle and is_open and times[1] <= settings.window[1] * units.time:
            return segments, 1
        return segments, int(min(2 ** np.ceil(np.log2(max(steps / segments, 2))), MOST_SUBSTEPS))
