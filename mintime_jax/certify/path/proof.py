"""The proof behind `upper_bound`:

    every solution under the stored controls keeps the limits and ends in the target

to within `tolerance`. A path that has passed its replay is enclosed, ever more tightly, until that
is shown, or the path is refuted, or no more can be done. docs/proof.md gives the argument.
"""

import dataclasses

import numpy as np

from ...expression.calculus import is_expressed, substitute
from ...expression.node import ZERO
from ...model.model import Model
from ...runtime.clock import Clock
from . import limits
from .arrival import surely_arrives
from .budget import TOO_DEAR, Budget, NoEnclosureError
from .enclosure import Aim, Enclosed, Integrator
from .linear import enclosed_linearly
from .replay import FINE_ACCURACY, Replay, integration_unit, replay_again
from .samples import Accuracy, integrate
from .steps import Steps
from .tolerance import Tolerance

BRIEF, THOROUGH = 1e7, 1e8  # budgets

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
TOO_WIDE = "the dynamics magnify errors too much, or it comes too near a limit, for a proof"


def proved(model: Model, path: Replay, budget: float, clock: Clock, tighter: int = 0) -> Replay:
    """`path`, either with `is_proved`, or no longer `ok`, or with the reason why it is neither.

    The first `tighter` attempts are left out.
    """
    if not path.ok or path.trajectory.is_proved:
        return path
    assert path.tolerance is not None
    parts = {"dynamics": model.dynamics, "constraint": [*model.constraint, *model.mixed]}
    for name, nodes in (parts | {"target": model.target_function}).items():
        if not is_expressed(nodes):
            return path._replace(unproved=f"`{name}` has no formula that can be enclosed")
    try:
        with np.errstate(all="ignore"):
            if path.time == path.trajectory.ts[0]:
                return _at_rest(model, path, path.tolerance)
            return _by_enclosure(model, path, path.tolerance, Budget(budget, clock), tighter)
    except NoEnclosureError as error:
        return _refuted_at(model, path, error.doubtful) or path._replace(unproved=str(error))


def needs_more_budget(path: Replay) -> bool:
    return path.unproved == TOO_DEAR


def accepted(path: Replay, end: tuple[np.ndarray, np.ndarray] | None = None) -> Replay:
    trajectory = dataclasses.replace(path.trajectory, is_proved=True)
    return path._replace(trajectory=trajectory, is_enclosed=True, unproved="", enclosure=end)


def _refuted_at(model: Model, path: Replay, times: np.ndarray | None) -> Replay | None:
    """Where the enclosure failed, the replay may have stepped over something."""
    if times is None:
        return None
    stops = np.union1d(path.stops, times[:: 1 + len(times) // _MOST_STOPS])
    again = replay_again(model, path.trajectory, stops=stops)
    return None if again.ok or again.tolerance is None else again


def _at_rest(model: Model, path: Replay, tolerance: Tolerance) -> Replay:
    end = np.r_[path.time, path.trajectory.xs[0]]
    radius = np.zeros(model.size) if model.outset is None else model.outset.radius
    time, _, shift = limits.at_a_point(model, end, tolerance, radius[:, None])
    if time == np.inf and surely_arrives(model, end, radius, tolerance):
        return accepted(path._replace(shift=shift), (end[1:], radius))
    raise NoEnclosureError(TOO_WIDE)


def _by_enclosure(
    model: Model, path: Replay, tolerance: Tolerance, budget: Budget, tighter: int
) -> Replay:
    ts, us, start = path.trajectory.ts, path.trajectory.us, path.trajectory.xs[0]
    accuracy = Accuracy(integration_unit(tolerance), FINE_ACCURACY)
    if not surely_arrives(model, path.points[:, -1, -1], np.zeros(model.size), tolerance):
        raise NoEnclosureError("its target has too little interior to hold an enclosure")
    if model.flow is not None and model.outset is None:
        enclosed = enclosed_linearly(model, path.trajectory, accuracy.scale, budget)
        if (shown := _shown(model, path, enclosed, tolerance)) is not None:
            return shown
        if model.is_large:
            raise NoEnclosureError(TOO_WIDE)
    integrator, stops = Integrator(model, accuracy, budget), path.stops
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
        enclosed, holds = _enclose(
            integrator, Steps.of(samples), Aim(error, tube, growth), accuracy
        )
        if holds and (shown := _shown(model, path, enclosed, tolerance)) is not None:
            return shown
        # The steps now resolve every feature of the dynamics. Does the path survive that?
        if (time := limits.first_violation(model, enclosed.curve, tolerance).time) < np.inf:
            return path._replace(violation_time=time)
        stops = np.setdiff1d(enclosed.curve[0, 0], samples.even[0])
        if not (again := replay_again(model, path.trajectory, stops=np.r_[stops, 0])).ok:
            return again
    raise NoEnclosureError(TOO_WIDE)


def _shown(model: Model, path: Replay, enclosed: Enclosed, tolerance: Tolerance) -> Replay | None:
    """`path`, as proved; if the enclosure keeps the limits and ends in the target."""
    curve, end, radius, end_radius, _ = enclosed
    # A state without a rate is known exactly, so a test of it has one outcome.
    is_flag = np.array([rate is ZERO for rate in substitute(model.dynamics, {})])
    is_flag &= ~curve[1:, 1 : 1 + model.size].any(axis=(0, 2))
    first = np.zeros(model.size) if model.outset is None else model.outset.radius
    is_flag &= np.all(path.trajectory.xs[0] == curve[0, 1 : 1 + model.size].T, axis=0)
    is_flag &= (end[1:] == path.trajectory.xs[0]) & np.isfinite(radius).all()
    radius = np.where(is_flag[:, None], first[:, None], radius)
    end_radius = np.where(is_flag, first, end_radius)
    if not (np.isfinite(radius).all() and surely_arrives(model, end, end_radius, tolerance)):
        return None
    time, _, shift = limits.first_violation(model, curve, tolerance, radius)
    return accepted(path._replace(shift=shift), (end[1:], end_radius)) if time == np.inf else None


def _enclose(
    integrator: Integrator, steps: Steps, aim: Aim, accuracy: Accuracy
) -> tuple[Enclosed, bool]:
    """With a wider tube, for as long as that may help. Also whether the last one held."""
    for _ in range(_MOST_TUBES):
        enclosed = integrator.enclose(steps, aim)
        holds = bool(np.all(enclosed.needed < aim.tube))
        if holds or not np.all(
            enclosed.needed < _WIDEST * np.maximum(accuracy.scale, integrator.model.survey.size)
        ):
            break
        aim = aim._replace(tube=np.maximum(aim.tube, _WIDER * enclosed.needed))
    return enclosed, holds
