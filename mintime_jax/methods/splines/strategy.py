"""The strategy that proves a bound by splines in the state, and descends them to other routes."""

import dataclasses
from dataclasses import replace

import numpy as np

from ...certify.splines.proof import Scope, SplinesCertificate, at_the_start
from ...errors import UnsupportedError
from ...expression.calculus import is_expressed
from ...loop.findings import Estimate, Findings, Iterate, WarmStart
from ...loop.state import SolverState
from ...loop.strategy import Offer, Strategy
from ...loop.task import Task
from .axes import most_axes, needed
from .rounds import FIRST, GROWTH, Rounds, legs_along
from .routes import other_route
from .shown import as_value_function

_COMPILATION = 2.0  # nominal seconds
_DEARER = 3.0  # with each axis beyond two, a first round tells less, and so waits longer
_LARGEST = 0.2  # of the time limit, for the program of one round
_AT_FULL_SIZE = 3  # rounds
_TOLERANCE = (1e-5, 1e-2)


@dataclasses.dataclass(frozen=True)
class Progress:
    rounds: Rounds | None = None
    seconds: float = FIRST  # for the next
    bound: float = 0.0  # of the last
    left: int = _AT_FULL_SIZE
    routes: tuple[np.ndarray, ...] = ()  # the points of those that it has suggested


class Splines(Strategy[Progress]):
    method, takes_links, takes_extras = "splines", True, True

    def applies(self, task: Task) -> bool:
        model, options = task.model, task.options
        if options.certifier != "taylor" or options.degree is not None:
            return False
        if model.is_large or model.has_open_sets:
            return False
        is_a_formula = all(is_expressed(phase.dynamics) for phase in model.phases)
        return is_a_formula and 0 < len(needed(model)) <= most_axes()

    def begin(self, task: Task) -> Progress:
        return Progress()

    def offer(self, state: Progress, solver: SolverState) -> Offer | None:
        if not (state.left and solver.has_aim and solver.can_prove):
            return None
        model = solver.task.model
        wait = 1 if state.rounds else _DEARER ** max(len(needed(model)) - 2, 0)
        return Offer(wait * state.seconds).compiling(_COMPILATION * len(model.phases))

    def step(self, state: Progress, solver: SolverState) -> tuple[Findings, Progress]:
        task, model, horizon = solver.task, solver.task.model, solver.horizon
        if not model.linked:
            tube, obstacle = solver.region(horizon)
            if obstacle:
                return Findings(0.0, obstacle=obstacle), Progress(left=0)
            horizon = float(tube.upper[-1, 0])
        legs = legs_along(model, solver.bracket.path, task.random(self.method))
        fits = state.rounds.fits if state.rounds else ()
        before = Rounds(task.memory, (*sorted(needed(model)),), Scope(horizon), legs, horizon, fits)
        # A small part of what is still open, and of what may stay so.
        tolerance = max(task.options.gap / 10, (1 - state.bound / solver.horizon) / 100)
        try:
            rounds = before.after(state.seconds, float(np.clip(tolerance, *_TOLERANCE)), task.clock)
        except UnsupportedError:  # the other strategies may still do
            rounds = None
        if rounds is None:
            return Findings(state.seconds), Progress(left=0)
        first, effort = rounds.layers[0], sum(fit.effort for fit in rounds.fits)
        bound = min(at_the_start(model, first, horizon), horizon)
        largest = max(_LARGEST * task.options.time_limit, FIRST)
        is_full = state.seconds >= largest or any(fit.fills_memory for fit in rounds.fits)
        state = replace(
            state,
            rounds=rounds,
            seconds=state.seconds if is_full else min(GROWTH * state.seconds, largest),
            bound=bound,
            left=state.left - is_full,
        )
        if bound <= solver.bracket.lower_bound:
            return Findings(effort, outlook=bound), state
        proof = SplinesCertificate(bound, horizon, rounds.layers)
        iterate = Iterate(first.spline.axes[0].degree, first.spline.coefficients.size, bound)
        found = Findings(effort, "proof", certificate=proof, iterate=iterate, outlook=bound)
        if model.linked:
            return found, state
        estimate = Estimate(as_value_function(model, first, horizon), bound, solver.promise)
        found, known = found._replace(estimate=estimate), [legs[0].seen, *state.routes]
        if bound >= solver.goal or (route := other_route(model, first, bound, known)) is None:
            return found, state
        state = replace(state, routes=(*state.routes, route.nodes[:, 0]))
        return found._replace(warm_start=WarmStart(motion=route)), state
