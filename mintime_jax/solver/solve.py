"""The entry point."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from . import checkpoint as checkpoints
from .ladder import levels as ladder
from .bracket import Bracket
from ..certify.band.claims import require_continuous
from ..errors import InputError, UnsupportedError
from ..expression.formula import Formula
from ..expression.node import total
from ..model.model import Model, build_model
from ..model.problem import Problem, require_problem
from ..model.tracing import trace
from .options import Options, read_options
from ..result.records import Record, Status, relative_gap
from .rehearsal import rehearsal
from .run import Run
from ..runtime.clock import Clock
from ..runtime.kernel import numerics, one_blas_thread
from ..result.solution import Solution, make_solution
from .paths.guess import Guess, read_guess
from ..certify.path.replay import replay


def solve(
    problem: Problem,
    *,
    degree: int | None = None,
    gap: float = 1e-2,
    time_limit: float = 120.0,
    certifier: str | None = "taylor",
    seed: int = 0,
    basis: str = "chebyshev",
    features: Callable[..., Any] | None = None,
    initial_guess: Any = None,
    samples: int | None = None,
    tolerance: float | None = None,
    regularisation: float = 1e-7,
    screening: str = "float64",
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Record], object] | None = None,
    should_stop: Callable[[], bool] | None = None,
    **misspelt: Any,
) -> Solution:
    """Bracket the minimal time of `problem`: `lower_bound <= minimal time <= upper_bound`.

    Args:
        problem: What to solve.
        degree: Solve with polynomials of this degree alone, to convergence. With `None`, the
            basis grows until the gap is met or time is up.
        gap: The relative gap `(upper - lower) / upper` to reach.
        time_limit: In seconds. It is overrun by one compilation at most.
        certifier: `"taylor"`, `"scip"`, or `None` for an estimate without a proof.
        seed: Of all random choices.
        basis: The polynomial family: `"chebyshev"` or `"monomial"`.
        features: Basis functions of your own, added to the solver's: a continuous JAX function
            of `(t, x)` that returns a vector.
        initial_guess: A `policy(t, x)`, a `Trajectory`, a pair `(ts, us)`, or controls alone.
        samples: Per iteration of the oracle. The default suits the device.
        tolerance: The sampled violation, relative to the horizon, at which a basis counts as
            solved. The default follows `gap`.
        regularisation: The weight of the value function's squared norm in the master problem.
        screening: `"float32"` screens the samples in single precision. Proofs never use it.
        checkpoint: A file that the run is saved to as it goes, and resumes from if it exists.
        callback: Called with each `Record` of the history as it is made.
        should_stop: Asked often; once it says yes, the run returns what it has.
        **misspelt: Refused, with a list of the valid options.

    Raises:
        InputError: If an argument cannot be used. This happens before any long work.
    """
    given = {name: value for name, value in locals().items() if name not in ("problem", "misspelt")}
    options = read_options(given | misspelt)
    clock = Clock.start(options.time_limit, options.should_stop)
    with one_blas_thread(), numerics():
        return solve_model(build_model(require_problem(problem)), options, Bracket(clock))


def read_inputs(model: Model, options: Options) -> tuple[Formula | None, Guess | None]:
    """Check the options that depend on the problem."""
    features = _read_features(model, options)
    ladder.single_level(
        model, options.degree or 1, 0 if features is None else len(features.outputs)
    )
    return features, None if options.initial_guess is None else read_guess(
        model, options.initial_guess
    )


def solve_model(model: Model, options: Options, bracket: Bracket) -> Solution:
    (features, guess), clock = read_inputs(model, options), bracket.clock
    saver = checkpoints.Saver(model, options)

    def on_record(moved: bool) -> None:
        saver.update(bracket, moved)
        if options.callback is not None:
            options.callback(bracket.history[-1])

    bracket.on_record = on_record
    stored = checkpoints.resume(model, options, bracket)
    feedback_time = None if stored is None else stored.feedback_time
    if _starts_in_target(model):
        standing = replay(model, np.zeros(1), np.zeros((0, model.system.controls.size)))
        bracket.record("search", trajectory=standing.trajectory)
        feedback_time = 0.0
    elif not _is_settled(model, options, bracket):
        with rehearsal(model, options, features):
            run = Run(model, options, features, bracket, clock)
            run.execute(guess)
            feedback_time = (
                None if bracket.value is None else run.planner.feedback_time(bracket.value, clock)
            )
    solution = make_solution(
        model, options, bracket, _status(model, options, bracket), feedback_time
    )
    saver.save(solution, bracket)
    return solution


def _read_features(model: Model, options: Options) -> Formula | None:
    if options.features is None:
        return None
    traced = trace("features", options.features, model.size)
    nodes = traced.expressions()
    try:
        require_continuous(model, total(nodes))
    except UnsupportedError as error:
        raise InputError(f"features={options.features!r} cannot be used: {error}.") from None
    return Formula.of(nodes, differentiable=True)


def _starts_in_target(model: Model) -> bool:
    system = model.system
    near = np.array(system.near_target(np, list(system.start)))
    in_box = np.all((system.target_lower <= near) & (near <= system.target_upper))
    return bool(in_box and np.all(system.target_levels.at(np, 0.0, *system.start) <= 0))


def _is_settled(model: Model, options: Options, bracket: Bracket) -> bool:
    """Whether a resumed run has nothing left to do."""
    finished = _status(model, options, bracket) in (Status.CERTIFIED, Status.UNREACHABLE)
    return finished and (options.degree is None or bracket.history[-1].degree == options.degree)


def _status(model: Model, options: Options, bracket: Bracket) -> Status:
    lower, upper, clock = bracket.lower_bound, bracket.upper_bound, bracket.clock
    if relative_gap(lower, upper) <= options.gap:
        return Status.CERTIFIED
    if bracket.trajectory is None and lower >= (model.problem.horizon or np.inf):
        return Status.UNREACHABLE
    if clock.stopped():
        return Status.INTERRUPTED
    if bracket.remark and bracket.trajectory is not None:
        return Status.UNSUPPORTED
    if clock.expired() or bracket.cut_short:
        return Status.TIME_LIMIT
    if bracket.trajectory is None:
        return Status.NO_TRAJECTORY
    return Status.ESTIMATED if options.certifier is None else Status.GAP_OPEN
