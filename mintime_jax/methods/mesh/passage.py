"""From a mesh to a replayed path: a search along the front, pulled taut and then corrected."""

import numpy as np

from ...certify.path.replay import Replay, replay
from ...model.model import Model
from ...paths.ground import Ground
from ...paths.replays import without_empty_segments
from ...paths.terrain import Terrain
from ...runtime.clock import Clock
from .isochrones import Front, Track
from .linearisation import Course, Legs
from .rounds import Draft, Surveyor
from .sequential_lp import pull
from .settings import SETTINGS
from .surface import Surface


def find_track(
    surveyor: Surveyor, ground: Ground, draft: Draft, time: float, steps: int, clock: Clock
) -> Track | None:
    model = surveyor.model
    terrain = Terrain(ground.solid, model.periods, surveyor.unit)

    def is_clear(begin: np.ndarray, end: np.ndarray) -> np.ndarray:
        return ~np.isin(np.arange(len(begin)), terrain.depths(begin, end)[0][0])

    starts, ends = (draft.mesh.points[pins] for pins in surveyor.ends(draft))
    starts = np.unique(np.clip(starts, *model.starts), axis=0)
    ends = np.clip(ends, model.system.target_lower, model.system.target_upper)
    front = Front(model, Surface(draft.mesh, draft.times), surveyor.unit, is_clear)
    return front.search(starts, ends, time, steps, clock) if len(ends) else None


def follow(
    surveyor: Surveyor, ground: Ground, track: Track, to_beat: float, clock: Clock
) -> Replay | None:
    """`None` if it comes to nothing faster than `to_beat`."""
    model, time = surveyor.model, track.points[0, -1]
    unit = np.r_[time, surveyor.unit * time / surveyor.horizon]
    terrain = Terrain(ground.terrain.crowd, model.periods, unit[1:])
    course = Course(model, terrain, ground.limits, unit)
    legs, margin = _joined(model, Legs(track.points.T / unit, track.controls)), SETTINGS.margin
    offsets = np.zeros((len(legs.controls), model.size))
    legs, violation = pull(course, legs, offsets, SETTINGS.radii, margin, SETTINGS.pulls, clock)
    if not (legs.nodes[-1, 0] * time < (1 - margin) * to_beat and violation < SETTINGS.nearly):
        return None
    is_kept = np.diff(legs.nodes[:, 0]) > 1e-7
    legs = Legs(legs.nodes[np.r_[True, is_kept]], legs.controls[is_kept])
    for _ in range(SETTINGS.most_corrections):
        start = np.clip(legs.nodes[0, 1:] * unit[1:], *model.starts)
        checked = replay(model, legs.nodes[:, 0] * time, legs.controls, start)
        if checked.ok or clock.expired() or not np.isfinite(checked.points).all():
            break
        if ground.informed_by(checked):  # no margin gets it through a wall
            break
        # What the model of the legs got wrong becomes their offsets.
        nodes = np.c_[checked.trajectory.ts, checked.trajectory.xs] / unit
        error = abs(nodes - legs.nodes).max() + violation
        if checked.violation_time < np.inf and error < margin:
            margin, error = 4 * margin, 4 * margin
        legs = legs._replace(nodes=nodes)
        offsets = course.linearise(legs, error + 1e-9, 0.0, margin).defects
        radii = min(4 * error + 1e-9, SETTINGS.radii[0]), 1e-10 + 1e-4 * error
        legs, violation = pull(
            course, legs, offsets, radii, margin, SETTINGS.pulls, clock, mend=True
        )
    return without_empty_segments(checked) if checked.ok else checked


def _joined(model: Model, legs: Legs) -> Legs:
    """Pairs of steps with nearly the same control become one leg, which halves the work."""
    controls = model.system.controls
    is_alike = np.all(
        abs(np.diff(legs.controls, axis=0)) <= 0.02 * (controls.upper - controls.lower), 1
    )
    is_dropped = is_alike & (np.arange(len(is_alike)) % 2 == 0)
    return Legs(legs.nodes[np.r_[True, ~is_dropped, True]], legs.controls[np.r_[True, ~is_dropped]])
