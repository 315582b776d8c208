"""One run, from its checkpoint or its neighbour's loans to its `Solution`."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..certify.ladder.claims import require_continuous
from ..certify.memory import Memory
from ..errors import InputError, UnsupportedError
from ..expression.formula import Formula
from ..expression.node import total
from ..loop import loop
from ..loop.findings import Estimate, Findings
from ..loop.guess import read_guess
from ..loop.options import Options
from ..loop.state import SolverState
from ..loop.task import Task
from ..model.cost import at_its_time
from ..model.model import Model, sample_domain
from ..model.tracing import trace
from ..model.trajectory import Trajectory
from ..paths.simulated import at_rest
from ..result.solution import Solution
from ..runtime import deadline
from ..runtime.aside import helper_thread
from ..runtime.clock import Clock
from ..runtime.parallel.work import dropping_lookaheads
from ..simulation.whole import simulate_phases
from . import checkpoint
from .methods import ORDER, may_run, workers_for
from .nested import Hire
from .report import History, make_solution, status_of
from .warm_up import warming_up

_STARTS_TRIED = 1024  # of a box of them; collocation finds a target that only grazes it


class Outcome(NamedTuple):
    solution: Solution
    loans: Mapping[type, Any]  # by strategy, for a neighbouring start


def make_task(model: Model, options: Options, clock: Clock) -> Task:
    """Check the options that depend on the problem."""
    is_able = not (model.linked or model.terminal_cost or model.has_open_sets)
    for name in () if is_able else ("degree", "features"):
        if getattr(options, name) is not None:
            raise InputError(
                f"`{name}` is for one value function, and cannot go with `via` or `cyclic`, a "
                "`terminal_cost`, or infinite controls or starts."
            )
    if model.linked:
        _check_for_phases(model, options)
        task = Task(Memory(model), options, clock)
    else:
        guess = None if options.initial_guess is None else read_guess(model, options.initial_guess)
        task = Task(Memory(model), options, clock, _read_features(model, options), guess)
    strategies = [strategy for rank in ORDER for strategy in rank.strategies]
    for strategy in strategies:
        strategy.check(task)
    if options.methods and not any(s.method != "path" and may_run(s, task) for s in strategies):
        unbound = dataclasses.replace(task, options=dataclasses.replace(options, methods=None))
        able = sorted({s.method for s in strategies if may_run(s, unbound)} - {"path"})
        raise InputError(
            f"None of methods={options.methods} can take this problem with these options. "
            f"These can: {', '.join(able)}."
        )
    return task


def run(task: Task, hire: Hire = workers_for, loans: Mapping[type, Any] | None = None) -> Outcome:
    with helper_thread(), dropping_lookaheads():
        return _run(task, hire, loans)


def _run(task: Task, hire: Hire, loans: Mapping[type, Any] | None) -> Outcome:
    model, options = task.model, task.options
    earlier = checkpoint.read(task.memory, options)
    history = History(earlier and earlier.solution)
    task = dataclasses.replace(task, earlier_records=len(history.records))
    workers: Sequence[loop.Worker] = []
    with contextlib.suppress(deadline.OverdueError), deadline.until(task.clock.last_moment):
        workers = hire(task)
    solver = _take_up(task, workers, earlier, loans or {})
    no_motion, keeper = _stand_still(solver), checkpoint.Keeper(workers, history, solver)
    solver = no_motion[0].solver if no_motion else solver  # a terminal cost may be worth a move
    steps = itertools.chain(no_motion, loop.run(workers, solver))
    is_settled = solver.bracket.certificate or solver.bracket.upper_bound == 0
    with warming_up([] if is_settled else workers, solver):
        for method, found, solver in steps:
            record = history.note(method, found, solver) if found.stage else None
            keeper.save_if_due(solver)
            if record is not None and options.callback is not None:
                options.callback(record)
    if solver.bracket.path is None or earlier is not None:  # else the witness has seen it
        solver = dataclasses.replace(solver, bracket=task.witness.sifted(solver.bracket))
    solution = make_solution(solver, history, status_of(solver))
    checkpoint.save(solution, workers, model, options)
    return Outcome(solution, {type(w.strategy): w.strategy.lend(w.state, solver) for w in workers})


def _take_up(
    task: Task,
    workers: Sequence[loop.Worker],
    earlier: checkpoint.Checkpoint | None,
    loans: Mapping[type, Any],
) -> SolverState:
    for worker in workers:
        strategy = worker.strategy
        if earlier is not None:
            worker.state = strategy.resume(worker.state, task, earlier.saved, earlier.solution)
        elif loans.get(type(strategy)) is not None:
            worker.state = strategy.borrow(worker.state, loans[type(strategy)])
    if earlier is None:
        return SolverState(task)
    stored, estimate = earlier.solution, None
    if stored._value.coefficients.any() and stored.estimate < stored.upper_bound:  # else the path's
        estimate = Estimate(stored._value, stored.estimate, earlier.bracket.lower_bound)
    return SolverState(task, earlier.bracket, estimate=estimate)


def _stand_still(solver: SolverState) -> list[loop.Step]:
    """The first step of a run that starts in its target. For any other, none."""
    model, starts = solver.task.model, solver.task.model.system.start[None]
    if model.linked:
        if at_rest(model.linked[0], starts) is None:  # there is then no need to try each phase
            return []
        none, times = np.zeros((0, model.system.controls.size)), np.zeros(len(model.linked))
        path = simulate_phases(model, times[:1], none, starts[0], times[1:])
        found = Findings(0.0, "search", path=path)
        return [loop.Step("path", found, solver.after(found))] if path.ok else []
    if not model.has_one_start:
        drawn = sample_domain(model.system, 0.0, _STARTS_TRIED, (*model.likely_starts,))
        starts = np.vstack([starts, drawn[1 : 1 + model.size].T])
    found = Findings(0.0, "search", path=at_rest(model, starts))
    return [] if found.path is None else [loop.Step("path", found, solver.after(found))]


def _check_for_phases(model: Model, options: Options) -> None:
    guess, sizes = (
        options.initial_guess,
        (len(model.linked) - 1, model.size, model.system.controls.size),
    )
    if guess is not None and not (
        isinstance(guess, Trajectory)
        and (len(guess.via_times), guess.xs.shape[1], guess.us.shape[1]) == sizes
    ):
        raise InputError(
            "With `via` or `cyclic`, initial_guess must be a Trajectory with one of its "
            "`via_times` for each set, and there must be no `running_cost`."
        )


def _read_features(model: Model, options: Options) -> Formula | None:
    if options.features is None:
        return None
    features = given = options.features
    if model.in_time is not None:
        features = functools.partial(at_its_time, trace("features", given, model.size - 1))
    nodes = trace("features", features, model.size).expressions()
    try:
        require_continuous(model, total(nodes))
    except UnsupportedError as error:
        raise InputError(f"features={options.features!r} cannot be used: {error}.") from None
    return Formula.of(nodes, differentiable=True)
