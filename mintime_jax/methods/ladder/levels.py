"""Which basis to try next, and on what part of the state space.

First come polynomials of rising degree on one box: they are cheap, and make a good feedback
far from the path. If they leave a gap, splines in time take over, on the reachable tube and
with the inequality focused on the front.
"""

from collections.abc import Iterator

import numpy as np

from ... import limits
from ...loop.task import Task
from ...model.domain import Boxes
from ...model.model import Model
from ...model.trajectory import Trajectory
from ...value.level import Level
from .proving import is_large, is_small
from .settings import SETTINGS


def single_level(model: Model, degree: int, extra: int) -> Level:
    limits.require_degree(degree, model.size)
    level = Level(degree, degree, turns=max(6, 2 * degree))
    while level.size(model) + extra > limits.BASIS and level.turns > 4:
        level = level._replace(turns=level.turns - 1)
    advice = "Lower `degree`, or use fewer features or periodic states."
    limits.require_at_most("Basis functions", level.size(model) + extra, limits.BASIS, advice)
    return level


def polynomial_levels(model: Model, degree: int | None, extra: int) -> list[Level]:
    """Only that of `degree`, if the user gave one."""
    if degree is not None:
        return [single_level(model, degree, extra)]
    turns = single_level(model, 1, extra).turns
    capacity = max(
        d
        for d in range(1, 7)
        if d == 1 or Level(d, d, 0, turns).size(model) <= SETTINGS.shared_size
    )
    focus = SETTINGS.focus if is_small(model) else 0.0
    return [Level(d, capacity, 0, turns, focus * (d > 1)) for d in range(1, capacity + 1)]


def level_at(task: Task, rung: int, trajectory: Trajectory | None) -> tuple[int, Level | None]:
    """The first level from `rung` up that is worth fitting, and its rung; `None` past the top."""
    model, options = task.model, task.options
    polynomials = polynomial_levels(model, options.degree, task.feature_count)
    if options.degree is not None:
        return 0, polynomials[0]
    if on_track := track_levels(task):
        polynomials = on_track
    else:
        rung = rung or first_rung(model, polynomials[0], options.gap, trajectory is not None)
    if rung < len(polynomials):
        return rung, polynomials[rung]
    splines = enumerate(spline_levels(model, trajectory, task.feature_count), len(polynomials))
    return next(((k, level) for k, level in splines if k >= rung and level), (rung, None))


def track_levels(task: Task) -> list[Level]:
    """Splines along a track, where no polynomial could follow the bends. Two states need none."""
    model, track, levels = task.model, task.ground.track, []
    if track is None or len(track.knots) < SETTINGS.track_knots or model.size <= 2:
        return []
    for degree, knots_per_piece in SETTINGS.track_levels:
        level = Level(degree, degree, 1, focus=SETTINGS.focus, along=1 + track.state)
        most = (limits.BASIS - task.feature_count) // (level.size(model) // 4) - 3
        level = level._replace(pieces=min(int(len(track.knots) / knots_per_piece), most))
        levels += [level] * (
            level.pieces >= len(track.knots) / SETTINGS.track_knots and level not in levels
        )
    return levels


def first_rung(model: Model, linear: Level, gap: float, has_path: bool) -> int:
    """A linear function is worth having for a wide gap, for its feedback, or for a cheap proof."""
    if gap > SETTINGS.narrow_gap or not (has_path and is_small(model)):
        return 0
    return min(
        degrees_ahead(model, linear, SETTINGS.linear_shortfall, gap, True), linear.capacity - 1
    )


def is_last_degree(model: Model, level: Level, shortfall: float, gap: float) -> bool:
    """Whether none is left, or even a lucky run of those left would leave the gap open.

    On a large problem proofs for splines may be out of reach, so every degree gets its turn.
    """
    left = level.capacity - level.degree
    luck = SETTINGS.gain_per_degree if level.degree > 2 else SETTINGS.gain_of_low_degrees
    return left == 0 or (level.degree > 1 and not is_large(model) and shortfall * luck**left > gap)


def degrees_ahead(model: Model, level: Level, shortfall: float, gap: float, has_path: bool) -> int:
    """To the first degree that might close the gap; past the last, if none might."""
    left = level.capacity - level.degree
    if is_last_degree(model, level, shortfall, gap):
        return left + 1
    # Without a path each degree's feedback is worth a try; in many dimensions, its proof.
    if not (has_path and is_small(model)):
        return 1
    return next((k for k in range(1, left) if shortfall * SETTINGS.gain_per_degree**k <= gap), left)


def spline_levels(
    model: Model, trajectory: Trajectory | None, extra: int
) -> Iterator[Level | None]:
    """One level per size; `None` where none fits. A winding path gets more pieces."""
    fewest = 4
    if trajectory is not None:
        xs = unwrapped(model, trajectory)
        sweeps = abs(np.diff(xs, axis=0)).sum(axis=0) / np.maximum(np.ptp(xs, axis=0), 1e-300)
        moving = np.ptp(xs, axis=0) > 1e-6 * model.survey.size
        fewest = int(np.clip(2 * sweeps.max(where=moving, initial=0), 4, 48))
    for rung, size in enumerate(SETTINGS.spline_sizes):
        # Pieces in time are the cheaper kind, as they leave the master problem's band as it is.
        turns = 4 + 2 * rung
        levels = [
            Level(d, d, max(fewest, 2 * d), max(6, 2 * d, turns), SETTINGS.focus)
            for d in range(1, 11)
        ]
        fitting = [
            level for level in levels if level.size(model) <= min(size, limits.BASIS - extra)
        ]
        if not fitting or fitting[-1].degree == 1 < levels[1].size(model) <= 2 * size:
            yield None
            continue
        level = fitting[-1]
        per_piece = level.size(model) // (level.pieces + 3)
        yield level._replace(pieces=min(size // per_piece - 3, level.pieces * (2 + rung)))


def unwrapped(model: Model, trajectory: Trajectory) -> np.ndarray:
    xs = trajectory.xs.copy()
    for i in model.system.periodic:
        xs[:, i] = np.unwrap(xs[:, i], period=model.periods[i])
    return xs


def choose_box(
    model: Model, level: Level, tube: Boxes, seen: Boxes, room: float, unit: np.ndarray
) -> Boxes:
    """The value function's box: the tube's, unless paths were `seen` to need far less.

    Interval bounds can be far too wide, as can the user's box. The proof stays valid on any
    box, because leaving it counts as arriving; `room` grows whenever that costs anything.
    """
    (lower, upper), system = (end[0] for end in tube.hull()), model.system
    whole = np.r_[0, system.lower], np.r_[upper[0], system.upper]
    margin = (1e-6 if level.pieces else 0.5) * (upper - lower) + 1e-9 * np.r_[
        0, np.maximum(unit, abs(system.start))
    ]
    reach = room * (seen.upper[0] - seen.lower[0])
    loose = (upper - lower > 4 * (1 + room) * reach / room) & (reach > 0)
    loose[[0, *(1 + i for i in system.periodic)]] = False
    lower = np.where(loose, np.maximum(seen.lower[0] - reach, lower - margin), lower - margin)
    upper = np.where(loose, np.minimum(seen.upper[0] + reach, upper + margin), upper + margin)
    return Boxes(np.maximum(lower, whole[0])[None], np.minimum(upper, whole[1])[None])
