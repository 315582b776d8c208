"""Attempts at the proof of a path that has passed its simulation.

It is enclosed, ever more tightly, until `certify.path` accepts it, or it is refuted, or no more
can be done.
"""

import numpy as np

from ..arithmetic.curve import Pieces, along
from ..certify.path import limits
from ..certify.path.arrival import surely_arrives
from ..certify.path.budget import TOO_DEAR, Budget, NoEnclosureError
from ..certify.path.enclosure import Aim, Enclosed, Integrator
from ..certify.path.linear import enclosed_linearly
from ..certify.path.proof import Proof, proof_at_rest, proof_of, require_formulas
from ..certify.path.tolerance import Tolerance
from ..expression.call import work_of
from ..model.model import Model
from ..model.trajectory import Trajectory
from ..runtime.clock import Clock
from .curves import GaussGuide, linear_series
from .samples import Accuracy, integrate
from .simulate import FINE_ACCURACY, SimulatedPath, integration_unit, simulate_again

BRIEF, THOROUGH = 1e7, 1e8  # budgets
_USUAL_WORK = 300  # operations. With more, a thorough attempt still gets as many passes

# The error that is aimed at and the first tube, relative to each state's extent; and the growth
# over one step. A wide tube makes for a loose Jacobian, which tells on a long path.
_ATTEMPTS = ((3e-9, 1e-5, 0.5), (3e-11, 1e-6, 0.1), (3e-13, 3e-7, 0.025))
# A table of several axes is enclosed to first order only, which makes small errors dear.
_ATTEMPT_ON_A_MAP = (1e-7, 1e-5, 0.5)
_TUBE_AT_A_SWITCH = 3  # times the error: a path is in doubt for as long as its tube is
_WIDER = 4  # times the radius that was found: the next tube to try
_WIDEST = 1e-3  # of the extent
_MOST_TUBES = 3
_MOST_STOPS = 512
_LONG, _PROBES, _THIN = 1000, 128, 1e-3  # operations; places on the path; and a share of a tube
TOO_WIDE = "the dynamics magnify errors too much, or it comes too near a limit, for a proof"


def proved(
    model: Model, path: SimulatedPath, budget: float, clock: Clock, tighter: int = 0
) -> SimulatedPath:
    """`path`, either with `is_proved`, or no longer `ok`, or with the reason why it is neither.

    The first `tighter` attempts are left out.
    """
    if not path.ok or path.trajectory.is_proved or path.trajectory.needs_feedback:
        return path
    assert path.tolerance is not None
    try:
        require_formulas(model)
        if budget > BRIEF and not model.is_large:
            budget *= max(work_of(model.dynamics) / _USUAL_WORK, 1)
        with np.errstate(all="ignore"):
            if path.time == path.trajectory.ts[0]:
                proof = proof_at_rest(model, path.trajectory, path.tolerance)
                return _accepted(path, proof) if proof else path._replace(unproved=TOO_WIDE)
            return _by_enclosure(model, path, path.tolerance, Budget(budget, clock), tighter)
    except NoEnclosureError as error:
        return _refuted_at(model, path, error.doubtful) or path._replace(unproved=str(error))


def needs_more_budget(path: SimulatedPath) -> bool:
    return path.unproved == TOO_DEAR


def _accepted(path: SimulatedPath, proof: Proof) -> SimulatedPath:
    path = path._replace(trajectory=proof.trajectory, terminal_cost=proof.terminal_cost)
    return path._replace(is_enclosed=True, unproved="", proof=proof)


def _refuted_at(
    model: Model, path: SimulatedPath, times: np.ndarray | None
) -> SimulatedPath | None:
    """Where the enclosure failed, the simulation may have stepped over something."""
    if times is None:
        return None
    stops = np.union1d(path.stops, times[:: 1 + len(times) // _MOST_STOPS])
    again = simulate_again(model, path.trajectory, stops=stops)
    return None if again.ok or again.tolerance is None else again


def _by_enclosure(
    model: Model, path: SimulatedPath, tolerance: Tolerance, budget: Budget, tighter: int
) -> SimulatedPath:
    ts, us, start = path.trajectory.ts, path.trajectory.us, path.trajectory.xs[0]
    accuracy = Accuracy(integration_unit(tolerance), FINE_ACCURACY)
    if not surely_arrives(model, path.points[:, -1, -1], np.zeros(model.size), tolerance):
        raise NoEnclosureError("its target has too little interior to hold an enclosure")
    if model.flow is not None and model.outset is None:
        series = linear_series(model, path.trajectory, accuracy.scale, budget)
        if proof := proof_of(model, enclosed_linearly(model, path.trajectory, *series), tolerance):
            return _accepted(path, proof)
        if model.is_large:
            raise NoEnclosureError(TOO_WIDE)
    integrator, stops = (
        Integrator(model, GaussGuide(model, path.time, accuracy), budget),
        path.stops,
    )
    is_map = any(len(table.args) > 1 for table in model.tables)
    for share, width, growth in ((_ATTEMPT_ON_A_MAP,) * is_map + _ATTEMPTS)[tighter:]:
        samples = integrate(model, start, ts, us, stops, accuracy)
        if not np.isfinite(samples.columns).all():
            raise NoEnclosureError("the integrator failed on a part of it")
        error = share * tolerance.extent + tolerance.rounding / 16
        tube = _TUBE_AT_A_SWITCH * error + tolerance.rounding
        if not integrator.switches.switches:
            tube = width * tolerance.extent + tube / _WIDEST
        tube = tube if model.outset is None else tube + _WIDER * model.outset.radius
        aim = Aim(error, tube, growth)
        if work_of(model.dynamics) > _LONG:
            aim = _within_reason(integrator, path, aim)
        enclosed = _enclose(integrator, path.trajectory, samples.nodes, aim, accuracy.scale)
        if proof := proof_of(model, enclosed, tolerance):
            return _accepted(path, proof)
        # The steps now resolve every feature of the dynamics. Does the path survive that?
        if (time := limits.first_violation(model, enclosed.curve, tolerance).time) < np.inf:
            return path._replace(violation_time=time)
        stops = np.setdiff1d(enclosed.curve[0, 0], samples.even[0])
        if not (again := simulate_again(model, path.trajectory, stops=np.r_[stops, 0])).ok:
            return again
    raise NoEnclosureError(TOO_WIDE)


def _within_reason(integrator: Integrator, path: SimulatedPath, aim: Aim) -> Aim:
    """A long formula overestimates how its Jacobian varies across a tube, so that must be thin."""
    points, us = path.points[..., 0], path.trajectory.us
    chosen = np.linspace(0, len(us) - 1, _PROBES).astype(int)
    curve = np.vstack([points[:, chosen], us[chosen].T])[None]
    around = np.r_[0, _THIN * aim.tube, np.zeros(us.shape[1])][:, None]
    tube = along(np.r_[curve, 0 * curve], Pieces.whole(np.arange(_PROBES)), around)
    linear = integrator.jacobian(tube, np.full(_PROBES, path.time))
    looseness = linear._replace(powers=0 * linear.powers).growth().mean() / _THIN
    share = max(1 / np.fmax(looseness, 1), _THIN)
    return aim._replace(error=share * aim.error, tube=share * aim.tube)


def _enclose(
    integrator: Integrator, path: Trajectory, nodes: np.ndarray, aim: Aim, scale: np.ndarray
) -> Enclosed:
    """With a wider tube, for as long as that may help."""
    widest = _WIDEST * np.maximum(scale, integrator.model.survey.size)
    for _ in range(_MOST_TUBES):
        enclosed = integrator.enclose(path, nodes, aim)
        if enclosed.holds or not np.all(enclosed.needed < widest):
            break
        aim = aim._replace(tube=np.maximum(aim.tube, _WIDER * enclosed.needed))
    return enclosed
