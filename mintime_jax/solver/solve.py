"""The entry point."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from ..arithmetic.fitness import require_fit_devices
from ..loop.options import read_options
from ..model.build import build_model
from ..model.problem import Problem, require_problem
from ..result.records import Record
from ..result.solution import Solution
from ..runtime.clock import Clock
from ..runtime.cluster import process_count
from ..runtime.kernel import as_a_guest
from ..runtime.parallel.team import team_of
from .hosts import run_on_all_hosts
from .run import make_task, run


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
    cores: int | None = None,
    methods: Sequence[str] | None = None,
    **misspelt: Any,
) -> Solution:
    """Bracket the minimal time of `problem`: `lower_bound <= minimal time <= upper_bound`.

    Args:
        problem: What to solve.
        degree: Solve with polynomials of this degree alone, to convergence. With `None`, the
            basis grows until the gap is met or time is up.
        gap: The relative gap `(upper - lower) / upper` to reach.
        time_limit: In seconds. The last step may take a few more, and a compilation is finished.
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
        cores: The most to use in this process; by default all that it was given. The result
            does not depend on it.
        methods: The only ones to run, by their names in `Record.method`. `["collocation"]` gives a
            refined path, and no lower bound.
        **misspelt: Refused, with a list of the valid options.

    Raises:
        InputError: If an argument cannot be used. This happens before any long work.
    """
    given = {name: value for name, value in locals().items() if name not in ("problem", "misspelt")}
    options = read_options(given | misspelt)
    clock = Clock.start(options.time_limit, options.should_stop)
    require_fit_devices()
    with as_a_guest():
        task = make_task(build_model(require_problem(problem)), options, clock)
        if process_count() > 1:
            return run_on_all_hosts(task)
        with team_of(options.core_count):
            return run(task).solution
