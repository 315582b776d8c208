"""The simulation of a whole path, which may pass through several phases; and its proof."""

import dataclasses
import functools

import numpy as np

from ..arithmetic.midrad import MidRad
from ..certify.path import joints
from ..certify.path.budget import NoEnclosureError
from ..certify.path.joints import NO_PHASES
from ..certify.path.proof import Proof
from ..certify.path.tolerance import POINT
from ..model.links import name_of
from ..model.model import Model
from ..model.trajectory import Trajectory
from ..runtime.clock import Clock
from . import attempts, simulate
from .simulate import SimulatedPath

_TIGHTENINGS = 3


def simulate_again(model: Model, path: Trajectory, *, strictly: bool = False) -> SimulatedPath:
    if not model.linked:
        checked = simulate.simulate_again(model, path, strictly=strictly)
        return checked._replace(arrives=False) if len(path.via_times) else checked
    return simulate_phases(model, path.ts, path.us, path.xs[0], path.via_times, strictly=strictly)


def simulate_phases(
    model: Model,
    ts: np.ndarray,
    us: np.ndarray,
    start: np.ndarray,
    via_times: np.ndarray,
    *,
    strictly: bool = False,
    clock: Clock | None = None,
) -> SimulatedPath:
    """`via_times` are among `ts`."""
    check = functools.partial(
        simulate.simulate, strictly=strictly, clock=clock, explains_a_miss=False
    )
    if not model.linked:
        return check(model, ts, us, start)
    if not (legs := joints.legs_of(model, ts, us, via_times)):
        alone = simulate.simulate(model.linked[0], ts, us, start)
        return alone._replace(arrives=False, unproved=NO_PHASES)
    parts: list[SimulatedPath] = []
    for k, (phase, leg) in enumerate(zip(model.linked, legs, strict=True)):
        if parts:
            before, last = model.linked[k - 1], parts[-1]
            if last.tolerance is None or (clock is not None and clock.is_overdue()):
                break
            start = _jumped(before, last)
            shift = 0 * start if last.shift is None else last.shift
            phase = joints.continued(phase, before, last.tolerance, shift, 0 * start)
        parts.append(check(phase, *leg, start))
    return _joined(model, parts, via_times)


def proved(model: Model, path: SimulatedPath, budget: float, clock: Clock) -> SimulatedPath:
    """`path`, either with `is_proved`, or no longer `ok`, or with the reason why it is neither."""
    if not model.linked:
        return attempts.proved(model, path, budget, clock)
    if not path.ok or path.trajectory.is_proved:
        return path
    for tighter in range(_TIGHTENINGS):  # a later phase may magnify the errors of an earlier one
        verdict = _proved_in_turn(model, path, budget, clock, tighter)
        if verdict.unproved not in (attempts.TOO_WIDE, joints.UNCLOSED):
            break
    return verdict


def shortfall(model: Model, path: SimulatedPath) -> str:
    """What a path of several phases fails to do, if it does not arrive."""
    if not path.parts:
        return f"cannot be followed, as {NO_PHASES}"
    for k, part in enumerate(path.parts):
        if not part.arrives:
            return f"is not in {name_of(k, len(model.linked))} at t={part.time:.6g}, or too late"
    return "does not end its cyclic states as they began"


def _proved_in_turn(
    model: Model, path: SimulatedPath, budget: float, clock: Clock, tighter: int
) -> SimulatedPath:
    parts, tried = list(path.parts), list[SimulatedPath]()

    def attempt(k: int, phase: Model, start: np.ndarray) -> Proof | None:
        leg = parts[k].trajectory
        part = parts[k]._replace(
            trajectory=dataclasses.replace(leg, xs=np.vstack([start, leg.xs[1:]]))
        )
        tried.append(attempts.proved(phase, part, budget, clock, tighter))
        return tried[-1].proof

    try:
        trajectory = joints.proved_in_turn(model, path.trajectory, attempt)
    except NoEnclosureError as error:
        return path._replace(unproved=str(error))
    if trajectory is not None:
        path = path._replace(trajectory=trajectory, terminal_cost=tried[-1].terminal_cost)
        return path._replace(is_enclosed=True, unproved="")
    if (last := tried[-1]).ok:
        return path._replace(unproved=last.unproved)
    parts[len(tried) - 1] = last
    return path._replace(arrives=last.arrives, violation_time=last.violation_time, parts=(*parts,))


def _jumped(phase: Model, part: SimulatedPath) -> np.ndarray:
    if "jump" not in phase.functions:
        return part.trajectory.xs[-1]
    return phase.functions["jump"].on_host(np.r_[part.time, part.trajectory.xs[-1]][:, None])[:, 0]


def _joined(model: Model, parts: list[SimulatedPath], via_times: np.ndarray) -> SimulatedPath:
    """A jump shows as a segment of no length."""
    paths, controls = [part.trajectory for part in parts], model.system.candidates[:1]
    ts, xs, us = [paths[0].ts], [paths[0].xs], [paths[0].us]
    for phase, path in zip(model.linked, paths[1:], strict=False):
        first = int("jump" not in phase.functions)
        us += [np.vstack([controls, *us])[-1:]] * (1 - first) + [path.us]
        ts.append(path.ts[first:])
        xs.append(path.xs[first:])
    miss, is_whole = max(path.miss for path in paths), len(parts) == len(model.linked)
    arrives = is_whole and all(part.arrives for part in parts)
    if is_whole and parts[-1].tolerance is not None:
        unclosed = joints.unclosed(
            model, paths[0].xs[0], MidRad.of(paths[-1].xs[-1]), parts[-1].tolerance
        )
        arrives, miss = arrives and unclosed <= 1, max(miss, POINT * unclosed)
    arrays = np.concatenate(ts), np.vstack(xs), np.vstack(us)
    return SimulatedPath(
        Trajectory(*arrays, miss, *model.names, via_times=via_times[: len(parts) - 1]),
        np.concatenate([part.points for part in parts], axis=1),
        arrives,
        min(part.violation_time for part in parts),
        all(part.is_enclosed for part in parts),
        parts[-1].tolerance,
        unproved=next(filter(None, (part.unproved for part in parts)), ""),
        parts=tuple(parts),
        terminal_cost=parts[-1].terminal_cost,
    )
