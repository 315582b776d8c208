"""The ladder as a strategy: what it offers the loop, and what it saves and lends."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ... import limits
from ...errors import InputError
from ...expression.call import calls_in
from ...loop.state import SolverState
from ...loop.strategy import Offer, Priority, Strategy
from ...loop.task import Task
from ...result.solution import Solution
from . import levels
from .climb import Climb, Stage, Step, advance, is_outgrown
from .cuts import Cuts
from .fitting import Heritage
from .proving import is_small
from .settings import SETTINGS
from .warm_ups import warm_ups

_REQUEST = ("degree", "certifier")


class Ladder(Strategy[Climb]):
    method = "ladder"

    def applies(self, task: Task) -> bool:
        """Its certifier would have to write a network out."""
        is_asked = task.options.degree is not None or task.options.certifier != "taylor"
        is_long = task.is_costly or calls_in([*task.model.expressions, *task.model.mixed])
        is_plain = is_asked or not is_long
        return task.model.has_one_start and not task.model.is_large and is_plain

    def check(self, task: Task) -> None:
        model, options = task.model, task.options
        if model.linked:
            return
        if not model.is_large:
            levels.single_level(model, options.degree or 1, task.feature_count)
        elif options.degree is not None or options.features is not None:
            raise InputError(
                f"`degree` and `features` need a model with at most {limits.FEW} states and "
                f"{limits.FEW} controls. Leave them out."
            )

    def begin(self, task: Task) -> Climb:
        clock = task.clock.share(1 - SETTINGS.reserve if task.options.certifier else 1)
        return Climb(task.random(self.method), clock)

    def offer(self, state: Climb, solver: SolverState) -> Offer | None:
        task, is_pending = solver.task, state.stage is not Stage.DONE
        is_pending = is_pending or is_outgrown(state, solver)
        is_compiled = state.fit is not None or state.heritage.cuts is not None
        offer = Offer(SETTINGS.level_effort, Priority.PROMISING)
        offer = offer.compiling(0 if is_compiled else SETTINGS.kernels * task.compilation)
        if task.options.degree is not None:
            return offer._replace(is_owed=True) if is_pending else None
        if solver.is_met or not (is_pending or (state.unproved and solver.can_prove)):
            return None
        if state.clock.expired():  # the time that is left was kept for its last proof
            return Offer(SETTINGS.level_effort, Priority.PROMISING)
        # In few dimensions the polynomials cost next to nothing, and give the best value function.
        is_cheap = is_pending and is_small(task.model) and not state.has_proved_polynomials
        is_cheap |= is_pending and state.rung == 0 and bool(levels.track_levels(task))
        return offer._replace(priority=Priority.expecting(is_cheap and solver.bracket.path))

    def warm_ups(self, task: Task) -> list[Callable[[], object]]:
        """Only if its first level comes early. Tracing holds the GIL, and so delays the rest."""
        return warm_ups(task) if task.options.degree or is_small(task.model) else []

    def step(self, state: Climb, solver: SolverState) -> Step:
        return advance(state, solver)

    def save(self, state: Climb) -> Mapping[str, np.ndarray]:
        cuts = state.heritage.cuts
        return {"rung": np.array(state.rung), **({} if cuts is None else cuts._asdict())}

    def resume(
        self, state: Climb, task: Task, saved: Mapping[str, np.ndarray], stored: Solution
    ) -> Climb:
        cuts = Cuts(*(saved[name] for name in Cuts._fields)) if "points" in saved else None
        value = stored._value if stored._value.coefficients.any() else None
        # A level that was passed over for one request may serve another.
        is_same = all(stored.options.get(k) == getattr(task.options, k) for k in _REQUEST)
        is_finished = stored.history and stored.history[-1].degree == task.options.degree
        return replace(
            state,
            stage=Stage.DONE if is_finished and stored.gap <= task.options.gap else Stage.OPEN,
            rung=int(saved.get("rung", 0)) if is_same and not task.options.degree else 0,
            heritage=Heritage(cuts, value),
            is_shown_proved=getattr(stored._certificate, "value", None) is stored._value,
        )

    def lend(self, state: Climb, solver: SolverState) -> tuple[Heritage, int]:
        return state.heritage, state.last_polynomial

    def borrow(self, state: Climb, loan: Any) -> Climb:
        return replace(state, heritage=loan[0], rung=loan[1])


def is_decisive(task: Task) -> bool:
    """No polynomial follows a table closely, or the parting of routes at an obstacle."""
    model, options = task.model, task.options
    is_smooth = not (model.tables or model.obstacles)
    is_narrow = options.degree is None and options.gap <= SETTINGS.decisive_gap
    return is_smooth and is_narrow and is_small(model)
