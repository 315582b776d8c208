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
from .rounds import Rounds, Schedule, legs_along
from .routes import other_route
from .shown import as_value_function

_COMPILATION, _WITHOUT_AIM = 2.0, 4.0  # nominal seconds
_DEARER = 3.0  # with each axis beyond two, a round waits longer, unless the last one leads


@dataclasses.dataclass(frozen=True)
class Progress:
    rounds: Rounds | None = None
    schedule: Schedule = dataclasses.field(default_factory=Schedule)
    bound: float = 0.0  # of the last round
    routes: tuple[np.ndarray, ...] = ()  # the points of those that it has suggested


_SPENT = Progress(schedule=Schedule(left=0))


class Splines(Strategy[Progress]):
    method, takes_links, takes_extras = "splines", True, True

    def applies(self, task: Task) -> bool:
        model, options = task.model, task.options
        if options.certifier != "taylor" or options.degree is not None:
            return False
        if model.is_large or model.has_open_sets or task.is_costly:
            return False
        is_a_formula = all(is_expressed(phase.dynamics) for phase in model.phases)
        return is_a_formula and 0 < len(needed(model)) <= most_axes()

    def begin(self, task: Task) -> Progress:
        return Progress()

    def offer(self, state: Progress, solver: SolverState) -> Offer | None:
        # Without a path or a horizon, a few rounds are one more way to look for a route.
        is_lost = solver.attempt is not None and state.schedule.seconds < _WITHOUT_AIM
        if not (state.schedule.left and (solver.has_aim or is_lost) and solver.can_prove):
            return None
        model = solver.task.model
        is_leading = state.rounds is not None and state.bound >= solver.bracket.lower_bound
        wait = 1 if is_leading else _DEARER ** max(len(needed(model)) - 2, 0)
        return Offer(wait * state.schedule.seconds).compiling(_COMPILATION * len(model.phases))

    def step(self, state: Progress, solver: SolverState) -> tuple[Findings, Progress]:
        task, model, horizon = solver.task, solver.task.model, solver.horizon
        if not model.linked:
            tube, obstacle = solver.region(horizon)
            if obstacle:
                return Findings(0.0, obstacle=obstacle), _SPENT
            horizon = float(tube.upper[-1, 0])
        legs = legs_along(model, solver.bracket.path, task.random(self.method))
        fits = state.rounds.fits if state.rounds else ()
        # A horizon that is only a guess may be far too long to serve as the unit.
        unit = min(horizon, 2 * state.bound) if state.bound and not solver.bracket.path else horizon
        before = Rounds(task.memory, (*sorted(needed(model)),), Scope(horizon), legs, unit, fits)
        seconds, gap = state.schedule.seconds, 1 - state.bound / solver.horizon
        try:
            rounds = before.after(seconds, gap, task.options.gap, task.clock)
        except UnsupportedError:  # the other strategies may still do
            rounds = None
        if rounds is None:
            return Findings(seconds), _SPENT
        first, effort = rounds.layers[0], sum(fit.effort for fit in rounds.fits)
        bound = min(at_the_start(model, first, horizon), horizon)
        state = Progress(
            rounds, state.schedule.after(rounds, task.options.time_limit), bound, state.routes
        )
        if bound <= solver.bracket.lower_bound:
            # With four axes, the gains of coarse grids promise more than finer ones can afford.
            return Findings(effort, outlook=bound * (len(first.spline.axes) < 4)), state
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
