"""The strategy that finds and refines paths by collocation.

It starts from straight lines and from ways round the obstacles, which needs no compilation but
the simulation's. It also takes up what the proofs have seen, and adapts the mesh of the best path.
"""

import copy
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ... import limits
from ...certify.costs import timed
from ...certify.linear.states import linear_part
from ...loop.findings import Findings, WarmStart
from ...loop.state import NEAR, SolverState
from ...loop.strategy import Offer, Priority, Strategy
from ...loop.task import Task
from ...result.solution import Solution
from ...simulation.simulate import SimulatedPath
from . import remesh
from .defects import attempt, correct_defects
from .descent import WARM, Descent, NlpOptions, Solved
from .early import EarlyStarts, Start
from .forms import by_time, grounds_of, motion_by_time
from .guesses import along, steered
from .progress import (
    Descents,
    has_routes,
    has_tables,
    is_undecided,
    is_unrefined,
    next_warm_start,
    priority_of_a_start,
    up_to_date,
)
from .refinement import accurate, refined
from .rollouts import Rollouts, can_roll_out
from .settings import DESCENT, FRONT, SETTINGS
from .starts import blind_start, is_by_receding_horizon
from .wavefront import routes
from .waypoints import through_the_sets


class Collocation(Strategy[Descents]):
    method, takes_links, takes_extras = "collocation", True, True

    def applies(self, task: Task) -> bool:
        """On the largest models a Newton step takes seconds. Only curved limits are worth that."""
        if task.model.size <= limits.STATES or task.model.linked:
            return True
        is_whole = linear_part(timed(task.memory)).is_whole
        return task.couplings <= SETTINGS.most_couplings and not is_whole

    def begin(self, task: Task) -> Descents:
        return Descents(task.random(self.method), EarlyStarts(task.clock))

    def offer(self, state: Descents, solver: SolverState) -> Offer | None:
        offer = self._compiled_offer(up_to_date(state, solver), solver)
        # Until some path has been simulated, that kernel is still to come.
        is_compiled = solver.bracket.path or solver.attempt
        return offer and offer.compiling(0 if is_compiled else solver.task.simulation_compilation)

    def _compiled_offer(self, state: Descents, solver: SolverState) -> Offer | None:
        bracket, model = solver.bracket, solver.task.model
        cost = SETTINGS.cost * len(model.phases) ** 0.5
        # A relaxation's path only shows how far its bound can get.
        if solver.task.aim < np.inf and bracket.path and not solver.is_within(SETTINGS.telling_gap):
            return None
        if state.rough is not None:
            return Offer(cost, Priority.PROMISING, is_owed=True)
        if is_unrefined(state, solver):
            is_near = solver.is_within(NEAR)
            # The linear method's paths are refined already, and for far less.
            is_near |= model.is_large and model.is_linear and not model.linked
            return Offer(cost, Priority.PROMISING, is_owed=not (is_near or has_tables(model)))
        if read := next_warm_start(state, solver):
            warm_start = solver.warm_starts[read - 1]
            is_on_track = warm_start.sketch is not None and solver.task.ground.track
            if warm_start.motion or warm_start.course or model.linked or is_on_track:
                return Offer(cost, Priority.WARM, is_owed=bool(model.linked))
        if has_routes(state, solver):
            # However wide a gap will do, a faster route may be worth more than all polishing.
            has_room = bracket.lower_bound < SETTINGS.agreed * bracket.upper_bound
            return Offer(cost, Priority.PROMISING, is_owed=has_room)
        if is_undecided(state, solver):
            return Offer(cost, Priority.PROMISING, is_owed=True)
        priority = priority_of_a_start(state, solver)
        priority = max(priority, Priority.SHARED) if read else priority
        if priority is Priority.LONG_SHOT and solver.promise >= solver.goal:
            return None
        return Offer(cost, priority)

    def step(self, state: Descents, solver: SolverState) -> tuple[Findings, Descents]:
        task, best = solver.task, solver.bracket.path
        state, path = up_to_date(state, solver), None
        grounds = state.grounds or grounds_of(task.memory, solver.ground)
        if _needs_rollouts(state, solver):
            state = replace(
                state, rollouts=Rollouts.on(grounds[0], task.random("rollouts"), task.clock)
            )
        state = replace(state, grounds=grounds)
        descent = Descent(grounds, task.clock.share(SETTINGS.clock_share), task.model)
        if state.rough is not None:
            path = refined(descent, state.rough, solver.bracket.upper_bound)
            time = min(solver.bracket.upper_bound, path.cost if path and path.ok else np.inf)
            state = replace(state, rough=None, refined=time)
        elif (
            best is not None
            and is_unrefined(state, solver)
            and (descent.is_linked or not state.is_due)
        ):
            solved = descent.optimise(along(grounds, best))
            state = replace(state, rough=solved if solved.is_feasible else None, refined=best.cost)
        else:
            guess, after = _guess(state, solver, descent)
            if guess is not None:
                later = _later(state, after, solver, descent)
                is_urgent = best is None or bool(after.routes) or is_undecided(state, solver)
                solved = state.early.optimise(
                    descent, guess, later, -np.inf if is_urgent else np.inf
                )
                path, after = _first_path(descent, solved, after, best)
            state = after
        is_new = path is not None and path.ok and path.cost < solver.bracket.upper_bound
        return Findings(
            SETTINGS.effort + descent.effort, "search" if is_new else "", path=path
        ), state

    def resume(
        self, state: Descents, task: Task, saved: Mapping[str, np.ndarray], stored: Solution
    ) -> Descents:
        return replace(state, is_due=False, is_inherited=True, refined=stored.upper_bound)

    def borrow(self, state: Descents, loan: Any) -> Descents:
        return replace(state, is_due=False, is_inherited=True)


def _needs_rollouts(state: Descents, solver: SolverState) -> bool:
    is_lost = state.failed and not (state.met or state.rollouts or solver.bracket.path)
    return bool(is_lost) and not solver.task.model.linked and can_roll_out(solver.task)


def _later(
    before: Descents, after: Descents, solver: SolverState, descent: Descent
) -> Iterator[Start]:
    """The starts that will follow this one, if nothing changes. The first is seldom followed."""
    if after.routes is not before.routes:
        yield from (([route], NlpOptions()) for route in after.routes or ())
    elif after.starts > before.starts > 0:
        rng = copy.deepcopy(after.rng)
        for count in itertools.count(after.starts):
            if is_by_receding_horizon(descent, solver, count):  # that guess is itself long work
                return
            yield blind_start(descent, solver, count, rng)


def _first_path(
    descent: Descent, solved: Solved, state: Descents, best: SimulatedPath | None
) -> tuple[SimulatedPath | None, Descents]:
    time, to_beat = solved.cost, np.inf if best is None else best.cost
    if not solved.is_feasible:
        path = attempt(descent, solved) if to_beat == np.inf else None
        return path, replace(state, failed=state.failed + 1)
    is_known = any(abs(time / known - 1) < SETTINGS.same_start for known in state.met)
    state = replace(state, met=(*state.met, time))
    if is_known or time > SETTINGS.worth_refining * to_beat:
        return None, state
    if to_beat < np.inf:  # there is no hurry
        return None, replace(state, rough=solved)
    solved = accurate(descent, solved)
    return correct_defects(descent, solved), replace(state, rough=solved)


def _guess(state: Descents, solver: SolverState, descent: Descent) -> tuple[Start | None, Descents]:
    best, grounds = solver.bracket.path, descent.grounds
    track = grounds[0].track
    read = next_warm_start(state, solver)
    warm_start = solver.warm_starts[read - 1] if read else WarmStart()
    is_whole = warm_start.motion or warm_start.course
    if read and (is_whole or track or descent.is_linked or not state.is_due):
        state = replace(state, warm_starts_read=read, is_due=False)
        if warm_start.motion is not None:
            return ([motion_by_time(grounds[0], warm_start.motion)], NlpOptions()), state
        if warm_start.course is not None:
            return (along(grounds, warm_start.course), WARM), state
        if warm_start.durations is not None:
            motions = through_the_sets(grounds, 0, warm_start.durations, state.rng)
            return (motions, NlpOptions(penalty=DESCENT.first_penalty, is_held=True)), state
        if warm_start.sketch is not None:
            nlp_options = NlpOptions(patience=SETTINGS.patience if track else 1)
            sketch = by_time(grounds[0], warm_start.sketch)
            sketch[0] = np.maximum.accumulate(sketch[0])
            if not sketch[0, -1] > 0:
                return None, state
            intervals = max(SETTINGS.intervals, len(track.knots) if track else 0)
            return ([steered(grounds[0].model, sketch, intervals, state.rng)], nlp_options), state
        assert best is not None and warm_start.controls is not None
        ((motion, problem, multipliers),) = descent.optimise(along(grounds, best)).legs
        us = remesh.control_losses(problem, motion, multipliers, warm_start.controls)[1]
        if np.array_equal(us, motion.controls):
            return None, state
        # A narrow optimum would be lost by a cold start.
        solved = descent.optimise([motion._replace(controls=us)])
        return None, replace(state, rough=solved if solved.is_feasible else None)
    if has_routes(state, solver):
        if (found := state.routes) is None:
            found = tuple(routes(grounds[0], state.rng, descent.clock))
            descent.effort += FRONT.effort
        return (([found[0]], NlpOptions()) if found else None), replace(state, routes=found[1:])
    if state.rollouts and best is None and state.rolled_out < state.starts:
        start = (
            [state.rollouts.nearest(state.rng)],
            NlpOptions(has_faces=False, patience=SETTINGS.patience),
        )
        return start, replace(state, rolled_out=state.starts + SETTINGS.between_rollouts)
    start = blind_start(descent, solver, state.starts, state.rng)
    return start, replace(state, starts=state.starts + 1, is_due=False)
