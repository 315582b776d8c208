"""Proving a solution's bracket again, from its certificate and controls alone."""

import dataclasses
import math

import numpy as np

from .arithmetic.fitness import require_fit_devices
from .certify.certificate import prove_again
from .certify.ladder.proof import CERTIFIERS
from .certify.memory import Memory
from .certify.splines.proof import Scope
from .errors import InputError, UnsupportedError, unknown
from .gate import are_crossed
from .model.build import build_model
from .model.inputs import scalar
from .model.model import Model
from .model.problem import Problem, require_problem
from .model.trajectory import Trajectory
from .paths.replay import SAME, replayed
from .result.contents import as_solved, fits, has_same_costs, has_same_parameters
from .result.cost import timed
from .result.records import Status
from .result.region import Region
from .result.solution import Solution
from .runtime.clock import Clock
from .runtime.kernel import as_a_guest
from .runtime.parallel.cores import given_cores
from .runtime.parallel.team import team_of
from .simulation.attempts import THOROUGH
from .simulation.whole import proved, shortfall
from .witness.region import is_contradicted
from .witness.witness import Witness

_ROUNDING = 1e-12  # relative: another machine may round the value at the start differently


@dataclasses.dataclass(frozen=True)
class Verification:
    """The bounds that were established anew, and whether they bear out the solution's own.

    Attributes:
        lower_bound: Proved again; 0.0 if the proof failed.
        upper_bound: The duration of the stored control; `inf` if its simulation failed.
        ok: Whether the solution's bracket holds for this problem.
        message: What failed, if anything.
        is_proved: Whether the path was proved, and not only checked.
    """

    lower_bound: float
    upper_bound: float
    ok: bool
    message: str
    is_proved: bool = dataclasses.field(default=False, compare=False)

    def __bool__(self) -> bool:
        return self.ok


def verify(
    problem: Problem,
    solution: Solution | Region,
    *,
    certifier: str = "taylor",
    time_limit: float = 600.0,
) -> Verification:
    """Prove the stored path and check the stored certificate again, for `problem`.

    Args:
        problem: The problem that the bracket should hold for.
        solution: From `solve`, `solve_region` or `load`. For a region the spline is proved again,
            and the result's `lower_bound` is the least on its box.
        certifier: `"taylor"` or `"scip"`; it need not be the one that the solver used.
        time_limit: In seconds. A proof that does not finish is not ok.
    """
    if certifier not in CERTIFIERS:
        raise unknown("certifier", certifier, CERTIFIERS)
    if not isinstance(solution, Solution | Region):
        raise InputError(f"solution={solution!r} is not a Solution. For a file, use load(path).")
    if not scalar("time_limit", time_limit) > 0:
        raise InputError(
            f"time_limit={time_limit} is out of range. Give a positive number of seconds."
        )
    require_fit_devices()
    with as_a_guest(), team_of(given_cores()):
        model, clock = build_model(require_problem(problem)), Clock.start(time_limit)
        if isinstance(solution, Region):
            return _verify_region(model, solution, clock)
        return verify_model(model, solution, certifier, clock)


def _verify_region(model: Model, region: Region, clock: Clock) -> Verification:
    layers, scope = region._layers, Scope(region._horizon, is_from_anywhere=True)
    if misfit := region._misfit(model):
        return Verification(0.0, math.inf, False, f"The region is for a problem with {misfit}.")
    if not layers:
        return Verification(0.0, math.inf, True, "It claims no bound.")
    try:
        holds = scope.holds(Memory(model), layers, clock)
    except UnsupportedError as error:
        return Verification(0.0, math.inf, False, f"The problem cannot be bounded: {error}.")
    if not holds or is_contradicted(model, layers[0], region._paths, scope.horizon):
        late = "The proof did not finish. Raise `time_limit`."
        fault = late if clock.expired() else "The stored spline is no lower bound for this problem."
        return Verification(0.0, math.inf, False, fault)
    box = np.zeros((2, 1 + model.size, 1))
    box[:, 1 : 1 + len(region.region.lower), 0] = region.region.lower, region.region.upper
    least = min(float(layers[0].least_on(model.phases[0], box)[0]), scope.horizon)
    return Verification(least, math.inf, True, "The bound holds at every state.")


def _agree(path: Trajectory, solution: Solution) -> bool:
    shown = solution.trajectory
    if shown is not None and path.needs_feedback:  # it was followed with other steps
        return bool(abs(path.ts[-1] - shown.ts[-1]) <= SAME * path.ts[-1])
    if shown is None or not np.array_equal(shown.us, path.us):
        return False
    own, stated = (np.r_[one.ts, one.via_times] for one in (path, shown))
    return own.shape == stated.shape and bool(np.all(abs(own - stated) <= 1e-8 * path.ts[-1]))


def verify_model(model: Model, solution: Solution, certifier: str, clock: Clock) -> Verification:
    if not has_same_costs(solution, model):
        return Verification(
            0.0, math.inf, False, "Only one of the two has a running cost, or a terminal one."
        )
    shown, solution = solution, as_solved(solution)
    if not fits(solution, model):
        return Verification(0.0, math.inf, False, "The numbers of states or controls differ.")
    upper, lower, faults, verdict = math.inf, 0.0, [], "The bracket holds."
    is_proved, best = False, None
    if solution.trajectory is not None:
        checked = proved(model, replayed(model, solution.trajectory), THOROUGH, clock)
        if checked.ok and shown is not solution and not _agree(timed(checked.trajectory), shown):
            faults.append("The stored times are not those at which the stored costs run up.")
        elif checked.ok:
            upper, is_proved, best = checked.cost, checked.trajectory.is_proved, checked
            verdict = f"{verdict} {checked.caveat}".strip()
            if shown.trajectory and shown.trajectory.is_proved and not is_proved:
                faults.append(f"The solution says that its path is proved. {checked.caveat}")
        elif checked.violation_time < math.inf:
            faults.append(
                f"The stored control breaks a constraint at t={checked.violation_time:.6g}."
            )
        elif model.linked:
            faults.append(f"The stored control {shortfall(model, checked)}.")
        else:
            faults.append("The stored control does not reach the target within the horizon.")
    if solution._certificate is not None:
        lower, fault = prove_again(memory := Memory(model), solution._certificate, certifier, clock)
        if fault and model.is_rewritten:
            memory = Memory(build_model((model.in_time or model).problem, is_plain=True))
            lower, again = prove_again(memory, solution._certificate, certifier, clock)
            fault = again and fault
        if fault := fault or Witness(memory, clock).objection(solution._certificate, best):
            lower = 0.0
            faults.append(fault)
    # These costs come of an integration, and not of the stored times alone.
    is_recomputed = bool(model.terminal_cost or (best and best.trajectory.needs_feedback))
    if are_crossed(lower, upper):
        message = f"A proof of {lower:.7g} and a path of {upper:.7g} cannot both be right."
        return Verification(0.0, math.inf, False, message)
    if not faults and not (
        lower >= shown.lower_bound * (1 - _ROUNDING)
        and upper <= shown.upper_bound * (1 + SAME * is_recomputed)
    ):
        faults.append("The solution states a narrower bracket than its contents support.")
    if not faults and (fault := _against_status(model, shown, lower)):
        faults.append(f"The status is {shown.status.value!r}, but {fault}.")
    if faults and not has_same_parameters(shown, model):
        faults.append("The solution is for other `parameters`.")
    return Verification(
        min(lower, upper), upper, not faults, " ".join(faults) or verdict, is_proved
    )


def _against_status(model: Model, solution: Solution, lower: float) -> str:
    """Two statuses claim more than the bracket does."""
    if solution.status is Status.UNREACHABLE:
        if solution.trajectory is not None:
            return "it holds a path that arrives"
        if not lower >= model.horizon * (1 - _ROUNDING):
            return f"arrival is ruled out only until t={lower:.7g}, which is not the horizon"
    if solution.status is Status.CERTIFIED and not solution.gap <= solution.options.get("gap", 0):
        return f"the gap of {100 * solution.gap:.3g}% is wider than the one that was asked for"
    return ""
