"""Many starts of one problem, or many values of its parameters."""

import copy
import dataclasses
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..arithmetic.fitness import require_fit_devices
from ..certify.memory import Memory
from ..errors import InputError
from ..feedback.controller import read_starts
from ..loop.options import Options, read_options
from ..loop.state import SolverState
from ..loop.task import Task
from ..model import periodic
from ..model.build import build_model
from ..model.checks import check_start
from ..model.model import Model
from ..model.parameters import floats_of, rows_of
from ..model.problem import Problem, require_problem
from ..model.sets import assign
from ..result.contents import as_solved
from ..result.records import Status
from ..result.solution import Solution
from ..runtime import devices
from ..runtime.clock import Clock
from ..runtime.cluster import process_count
from ..runtime.kernel import as_a_guest, numerics
from ..runtime.parallel.team import team_of
from ..runtime.sharing import current
from .given import Given, Planned
from .hosts import shared_out
from .planned import planned
from .report import History, make_solution
from .run import Outcome, make_task, run

_MOST_LENDERS = 128  # each keeps its cuts in memory
_WORTH_A_PLANNER, _TIME_FOR_A_PLANNER = 128, 30.0  # rows and seconds, as it takes 10 s to build
_SIDE_BY_SIDE = 2  # starts for each device: one holds the GIL while the other waits for a kernel


def solve_batch(
    problem: Problem,
    starts: Any = None,
    parameters: Any = None,
    *,
    time_limit: float | None = None,
    **options: Any,
) -> list[Solution]:
    """One `Solution` per row of `starts` and of `parameters`, computed together.

    Each begins from a plan, or in a small batch from a neighbour's route, and searches for itself
    too. It borrows the cuts and the basis of the nearest row that is solved already. A
    start that cannot be solved gets the status `failed`, and harms no other.

    Args:
        problem: It gives what is left out. Each solution's `problem` has its own row.
        starts: One state per row.
        parameters: Like the problem's, with one more leading axis on each array.
        time_limit: In seconds, for the whole batch. By default each start has that of `solve`.
        **options: As for `solve`, but for `checkpoint`.
    """
    rows = _rows(require_problem(problem), starts, parameters)
    settings = read_options(options | ({} if time_limit is None else {"time_limit": time_limit}))
    if settings.checkpoint is not None:
        raise InputError("solve_batch takes no `checkpoint`. Save each solution, or use `solve`.")
    require_fit_devices()
    with as_a_guest(), team_of(settings.core_count):
        model = build_model(problem)
        make_task(model, settings, Clock.start(0))  # a bad option is no failure of one start
        models = [_moved(model, *row) for row in rows]

        def solved(share: list[Model]) -> list[Solution]:
            seconds = settings.time_limit * (len(share) if time_limit is None else 1)
            return _Batch(settings, seconds, len(share)).solve(share) if share else []

        return solved(models) if process_count() == 1 else shared_out(models, solved)


def _rows(problem: Problem, starts: Any, parameters: Any) -> list[tuple[Any, Any]]:
    """Each has a start and parameters, or `None` for the problem's own."""
    if starts is None and parameters is None:
        raise InputError("solve_batch needs `starts`, `parameters` or both.")
    trees = None if parameters is None else rows_of(problem.parameters, parameters)
    if starts is None:
        return [(None, tree) for tree in trees or ()]
    states = read_starts(starts, problem.states.lower.size) if np.size(starts) else np.zeros(0)
    if trees is not None and len(trees) != len(states):
        raise InputError(f"starts has {len(states)} rows, but parameters has {len(trees)}.")
    return [*itertools.zip_longest(states, trees or ())]


def _moved(model: Model, start: np.ndarray | None, parameters: Any) -> Model:
    plain = model.in_time or model
    problem, fields = copy.copy(plain.problem), {"start": start, "parameters": parameters}
    assign(problem, **{name: value for name, value in fields.items() if value is not None})
    if model.linked or start is None or parameters is not None:
        return build_model(problem)
    plain = dataclasses.replace(plain.starting_at(start), problem=problem)
    if model.in_time is None:
        return plain
    return dataclasses.replace(model.starting_at(np.r_[start, 0]), in_time=plain)


class _Batch:
    def __init__(self, options: Options, seconds: float, count: int) -> None:
        self.options, self.ended = options, threading.Event()
        asked = options.should_stop or bool
        self.clock = Clock.start(seconds, lambda: self.ended.is_set() or asked())
        self.count, self.threads = count, max(min(count - 1, _SIDE_BY_SIDE * len(devices.own())), 1)
        self.lenders: list[Outcome] = []
        self.plans: dict[int, Planned | None] = {}  # by row

    def solve(self, models: list[Model]) -> list[Solution]:
        """In growing waves. Only earlier waves lend, so no result depends on who ends first."""
        solutions: list[Solution] = []
        while (done := len(solutions)) < self.count:
            self.ended.clear()
            wave = models[
                done : done + (max(done - done % self.threads, self.threads) if done else 1)
            ]
            if self.lenders and not self.plans and self._is_worth_planning(self.count - done):
                found = planned(self.lenders[0].solution, models[done:])
                self.plans = dict(enumerate(found, done))
            for outcome in self._side_by_side(wave, done):
                solutions.append(solution := outcome.solution)
                if solution.trajectory is not None and solution.status is not Status.FAILED:
                    self.lenders.append(outcome)
            del self.lenders[_MOST_LENDERS:]
        return solutions

    def _is_worth_planning(self, rows: int) -> bool:
        is_refined = "collocation" in (self.options.methods or ["collocation"])
        return (
            is_refined and rows >= _WORTH_A_PLANNER and self.clock.remaining > _TIME_FOR_A_PLANNER
        )

    def _side_by_side(self, wave: list[Model], done: int) -> list[Outcome]:
        team = current.get()

        def confined(model: Model, index: int, device: devices.Device) -> Outcome:
            current.set(team)
            devices.confined_to.set(device)
            return self._one(model, index)

        with ThreadPoolExecutor(self.threads) as pool:
            placed = zip(wave, itertools.cycle(devices.own()))
            futures = [
                pool.submit(confined, model, done + k, device)
                for k, (model, device) in enumerate(placed)
            ]
            try:
                return [future.result() for future in futures]
            finally:
                self.ended.set()  # after Ctrl-C, the others must return soon

    def _nearest(self, model: Model) -> Outcome:
        starts = [as_solved(lender.solution)._scene.start for lender in self.lenders]
        offsets = periodic.nearest_images(
            np, np.array(starts) - model.system.start, 0, model.periods
        )
        distances = np.linalg.norm(offsets / model.survey.size, axis=1)
        if (own := floats_of((model.in_time or model).problem)) is not None:
            theirs = np.array([lender.solution._parameters for lender in self.lenders])
            distances += np.linalg.norm((theirs - own) / (abs(theirs) + abs(own) + 1e-300), axis=1)
        return self.lenders[distances.argmin()]

    def _one(self, model: Model, index: int) -> Outcome:
        # The first start also pays for the compilation. The rest share the time by turns.
        threads = self.threads
        share = min(threads / (self.count - index), 1) if index else max(1 / self.count, 0.5)
        seconds = min(
            share * self.clock.remaining, self.options.time_limit * (threads if index else 1)
        )
        clock = Clock.start(seconds, self.clock.should_stop)
        with numerics():
            try:
                plain = model.in_time or model
                check_start(plain.linked[0] if plain.linked else plain)
                loans = self._nearest(model).loans if self.lenders else None
                if loans and (plan := self.plans.get(index)):
                    loans = {**loans, Given: plan}
                return run(make_task(model, self.options, clock), loans=loans)
            except Exception as error:
                nothing = SolverState(Task(Memory(model), self.options, clock))
                solution = make_solution(nothing, History(), Status.FAILED)
                message = f"{solution.message} {type(error).__name__}: {error}"
                return Outcome(dataclasses.replace(solution, message=message), {})
