"""From a mesh to a replayed path: a search along the front, shortened and then corrected."""

import numpy as np

from ...certify.path.replay import Replay, replay
from ...model.model import Model
from ...paths.ground import Ground
from ...paths.replays import without_empty_segments
from ...paths.terrain import Terrain
from ...runtime.clock import Clock
from .isochrones import Isochrones, Track
from .linearisation import Lineariser, Segments
from .rounds import Draft, Fitter
from .sequential_lp import shorten
from .settings import SETTINGS
from .surface import Surface


def find_track(
    fitter: Fitter, ground: Ground, draft: Draft, time: float, steps: int, clock: Clock
) -> Track | None:
    model = fitter.model
    terrain = Terrain(ground.solid, model.periods, fitter.unit)

    def is_clear(begin: np.ndarray, end: np.ndarray) -> np.ndarray:
        return ~np.isin(np.arange(len(begin)), terrain.depths(begin, end)[0][0])

    starts, ends = (draft.mesh.points[pins] for pins in fitter.ends(draft))
    starts = np.unique(np.clip(starts, *model.starts), axis=0)
    ends = np.clip(ends, model.system.target_lower, model.system.target_upper)
    front = Isochrones(model, Surface(draft.mesh, draft.times), fitter.unit, is_clear)
    return front.search(starts, ends, time, steps, clock) if len(ends) else None


def follow(
    fitter: Fitter, ground: Ground, track: Track, to_beat: float, clock: Clock
) -> Replay | None:
    """`None` if it comes to nothing faster than `to_beat`."""
    model, time = fitter.model, track.points[0, -1]
    unit = np.r_[time, fitter.unit * time / fitter.horizon]
    terrain = Terrain(ground.terrain.crowd, model.periods, unit[1:])
    lineariser = Lineariser(model, terrain, ground.limits, unit)
    segments = _joined(model, Segments(track.points.T / unit, track.controls))
    offsets, margin = np.zeros((len(segments.controls), model.size)), SETTINGS.margin
    segments, violation = shorten(
        lineariser, segments, offsets, SETTINGS.radii, margin, SETTINGS.most_programs, clock
    )
    if not (segments.nodes[-1, 0] * time < (1 - margin) * to_beat and violation < SETTINGS.nearly):
        return None
    is_kept = np.diff(segments.nodes[:, 0]) > SETTINGS.shortest
    segments = Segments(segments.nodes[np.r_[True, is_kept]], segments.controls[is_kept])
    for _ in range(SETTINGS.most_corrections):
        start = np.clip(segments.nodes[0, 1:] * unit[1:], *model.starts)
        checked = replay(model, segments.nodes[:, 0] * time, segments.controls, start, clock=clock)
        if checked.ok or clock.expired() or not np.isfinite(checked.points).all():
            break
        if ground.informed_by(checked):  # no margin gets it through a wall
            break
        # What the model of the segments got wrong becomes their offsets.
        nodes = np.c_[checked.trajectory.ts, checked.trajectory.xs] / unit
        error = abs(nodes - segments.nodes).max() + violation
        if checked.violation_time < np.inf and error < margin:
            margin, error = 4 * margin, 4 * margin
        segments = segments._replace(nodes=nodes)
        offsets = lineariser.linearise(segments, error + 1e-9, 0.0, margin).defects
        radii = min(4 * error + 1e-9, SETTINGS.radii[0]), 1e-10 + 1e-4 * error
        segments, violation = shorten(
            lineariser, segments, offsets, radii, margin, SETTINGS.most_programs, clock, mend=True
        )
    return without_empty_segments(checked) if checked.ok else checked


def _joined(model: Model, segments: Segments) -> Segments:
    """Pairs of steps with nearly the same control become one segment, which halves the work."""
    controls = model.system.controls
    is_alike = np.all(
        abs(np.diff(segments.controls, axis=0))
        <= SETTINGS.alike * (controls.upper - controls.lower),
        1,
    )
    is_dropped = is_alike & (np.arange(len(is_alike)) % 2 == 0)
    return Segments(
        segments.nodes[np.r_[True, ~is_dropped, True]], segments.controls[np.r_[True, ~is_dropped]]
    )
