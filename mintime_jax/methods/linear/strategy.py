"""The strategy for linear systems. In a large model that is not linear, it bounds what it can."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ...certify.linear.states import linear_part
from ...certify.path.replay import Replay
from ...errors import UnsupportedError
from ...expression.calculus import is_expressed
from ...loop.findings import Findings
from ...loop.standing import Standing
from ...loop.strategy import Offer, Strategy
from ...loop.task import Task
from .path import path_from
from .plant import Plant
from .search import Search
from .settings import SETTINGS


@dataclasses.dataclass(frozen=True)
class Progress:
    search: Search | None = None
    work: Iterator[Replay | None] | None = None
    is_done: bool = False


class Linear(Strategy[Progress]):
    method = "linear"

    def applies(self, task: Task) -> bool:
        model, options = task.model, task.options
        if model.is_large:
            return is_expressed(model.dynamics) and not model.system.periodic
        is_wanted = options.degree is None and options.features is None
        return is_wanted and options.certifier == "taylor" and model.is_linear

    def begin(self, task: Task) -> Progress:
        return Progress()

    def offer(self, state: Progress, standing: Standing) -> Offer | None:
        if state.is_done:
            return None
        model = standing.task.model
        is_promising = model.is_large or (not model.obstacles and linear_part(model).is_whole)
        return Offer(SETTINGS.cost, SETTINGS.gain * is_promising)

    def step(self, state: Progress, standing: Standing) -> tuple[Findings, Progress]:
        task = standing.task
        if state.search is None or state.work is None:
            widest = SETTINGS.widest[task.model.is_large]
            precision = float(np.clip(task.options.gap / 2, SETTINGS.narrowest, widest))
            search = Search(
                Plant(task.model), task.clock, precision, proves=task.options.certifier is not None
            )
            state = Progress(search, _work(search, standing))
        assert state.search is not None and state.work is not None
        search, before = state.search, state.search.program.effort
        try:
            path = next(state.work)
        except StopIteration:
            return Findings(0.0), Progress(is_done=True)
        except UnsupportedError as error:
            return Findings(0.0, obstacle=str(error)), Progress(is_done=True)
        effort = search.program.effort - before + 1e-3
        if path is not None:
            return Findings(effort, "search", path), state
        if search.bound > standing.bracket.lower_bound:
            return Findings(effort, "proof", certificate=search.certificate()), state
        return Findings(effort), state


def _work(search: Search, standing: Standing) -> Iterator[Replay | None]:
    """It yields each path, and pauses between programs."""
    model = standing.task.model
    time = min(
        standing.bracket.upper_bound,
        2 * model.survey.time if standing.bracket.path is None else np.inf,
        model.horizon,
    )
    found = yield from search.first_arrival(time)
    while True:
        if found is not None and model.is_linear:
            path = yield from path_from(search.program, found, search.slope, search.precision)
            yield path
        earlier = yield from search.strike_out(search.furthest)
        if earlier is None:
            return
        found = yield from search.first_arrival((search.bound + earlier.time) / 2, earlier)
