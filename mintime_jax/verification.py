"""Proving a solution's bracket again, from its coefficients and controls alone."""

import dataclasses
import math

from .certify.band.proof import Certificate, check, make_certifier, start_value
from .certify.regularity import require_regular
from .certify.reach import reachable_tube
from .errors import InputError, UnsupportedError, unknown
from .model.inputs import scalar
from .model.model import Model, build_model
from .model.problem import Problem, require_problem
from .solver.options import CERTIFIERS
from .runtime.clock import Clock
from .runtime.kernel import numerics, one_blas_thread
from .result.solution import Solution
from .certify.path.replay import replay

_ROUNDING = 1e-12  # relative: another machine may round the value at the start differently


@dataclasses.dataclass(frozen=True)
class Verification:
    """The bounds that were established anew, and whether they bear out the solution's own.

    Attributes:
        lower_bound: Proved again; 0.0 if the proof failed.
        upper_bound: The duration of the stored control; `inf` if its replay failed.
        ok: Whether the solution's bracket holds for this problem.
        message: What failed, if anything.
    """

    lower_bound: float
    upper_bound: float
    ok: bool
    message: str

    def __bool__(self) -> bool:
        return self.ok


def verify(
    problem: Problem, solution: Solution, *, certifier: str = "taylor", time_limit: float = 600.0
) -> Verification:
    """Replay the stored control and prove the stored value function again, for `problem`.

    Args:
        problem: The problem that the bracket should hold for.
        solution: From `solve` or `load`.
        certifier: `"taylor"` or `"scip"`; it need not be the one that the solver used.
        time_limit: In seconds. A proof that does not finish is not ok.
    """
    if certifier not in CERTIFIERS:
        raise unknown("certifier", certifier, CERTIFIERS)
    if not isinstance(solution, Solution):
        raise InputError(f"solution={solution!r} is not a Solution. For a file, use load(path).")
    if not scalar("time_limit", time_limit) > 0:
        raise InputError(
            f"time_limit={time_limit} is out of range. Give a positive number of seconds."
        )
    with one_blas_thread(), numerics():
        return verify_model(
            build_model(require_problem(problem)), solution, certifier, Clock.start(time_limit)
        )


def verify_model(model: Model, solution: Solution, certifier: str, clock: Clock) -> Verification:
    sizes = len(solution._scene.state_names), len(solution._scene.control_names)
    if sizes != (model.size, model.system.controls.size):
        return Verification(0.0, math.inf, False, "The numbers of states or controls differ.")
    upper, lower, faults = math.inf, 0.0, []
    if solution.trajectory is not None:
        checked = replay(model, solution.trajectory.ts, solution.trajectory.us)
        in_time = solution.trajectory.ts[-1] <= (model.problem.horizon or math.inf) * (1 + 1e-9)
        if checked.ok and in_time:
            upper = float(solution.trajectory.ts[-1])
        elif checked.violation_time < math.inf:
            faults.append(
                f"The stored control breaks a constraint at t={checked.violation_time:.6g}."
            )
        else:
            faults.append("The stored control does not reach the target within the horizon.")
    if solution._certificate is not None:
        lower, fault = _prove_again(model, solution._certificate, certifier, clock)
        faults += [fault] * bool(fault)
    if not faults and not (
        lower >= solution.lower_bound * (1 - _ROUNDING) and upper <= solution.upper_bound
    ):
        faults.append("The solution states a narrower bracket than its contents support.")
    return Verification(
        min(lower, upper), upper, not faults, " ".join(faults) or "The bracket holds."
    )


def _prove_again(
    model: Model, certificate: Certificate, certifier: str, clock: Clock
) -> tuple[float, str]:
    try:
        if not 0 < certificate.horizon <= certificate.tube_horizon < math.inf:
            return 0.0, "The stored horizon is not a positive time."
        front = min(start_value(model, certificate.value), certificate.front)
        certificate, tube = (
            certificate._replace(front=front),
            reachable_tube(model, certificate.tube_horizon),
        )
        require_regular(model, tube, clock)
        outcome = check(model, certificate, tube, make_certifier(certifier, model), clock, math.inf)
    except (UnsupportedError, InputError) as error:
        return 0.0, f"The problem cannot be bounded: {error}."
    if outcome.holds:
        return certificate.lower_bound, ""
    if clock.expired():
        return 0.0, "The proof did not finish. Raise `time_limit`."
    return 0.0, "The stored value function does not prove the stored lower bound."
