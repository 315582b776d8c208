"""Ever finer meshes for a solution: until it is accurate, and until its controls lose no time."""

import numpy as np

from ...paths.motion import Motion
from ...runtime.clock import Clock
from ...simulation.simulate import SimulatedPath
from . import remesh
from .defects import correct_defects
from .descent import Descent, Leg, Solved
from .precise import excess_of, integrated, onto_the_nodes
from .settings import DESCENT, SETTINGS


def accurate(descent: Descent, solved: Solved) -> Solved:
    """Enough for a first path."""
    return _adapted(descent, solved, descent.clock, for_accuracy_only=True)[-1]


_FOR_MESHES = 0.25  # of the time left. The path must still be corrected, and then proved


def refined(descent: Descent, solved: Solved, to_beat: float) -> SimulatedPath | None:
    clock = descent.clock.share(_FOR_MESHES)
    meshes = _adapted(descent, solved, clock, for_accuracy_only=False)
    if meshes[-1].intervals <= SETTINGS.most_retimed and not clock.expired():
        meshes += _adapted(descent, descent.retimed(meshes[-1]), clock, for_accuracy_only=True)
    path = None
    # Beside a jump in a limit, a finer mesh may end in a worse optimum than a coarser one did.
    fastest = min(meshes, key=lambda mesh: mesh.cost)
    for mesh, share in ((meshes[-1], SETTINGS.worth_correcting), (fastest, 1 - SETTINGS.same_path)):
        if mesh.cost < share * to_beat and (path is None or mesh is not meshes[-1]):
            found = correct_defects(descent, mesh)
            if path is None or (found.ok and found.cost < to_beat):
                path, to_beat = found, min(to_beat, found.cost if found.ok else np.inf)
    return path


def _adapted(
    descent: Descent, solved: Solved, clock: Clock, *, for_accuracy_only: bool
) -> list[Solved]:
    meshes = [solved]
    for _ in range(SETTINGS.most_meshes):
        finer = [_remeshed(leg, for_accuracy_only=for_accuracy_only) for leg in solved.legs]
        if not any(finer) or clock.expired():
            break
        motions = [own or old for own, old in zip(finer, solved.motions, strict=True)]
        if not (again := descent.remeshed(solved, motions)).is_feasible:
            break
        solved, gain = again, 1 - again.cost / solved.cost
        meshes.append(solved)
        is_large = solved.intervals > SETTINGS.most_retimed
        least_gain = SETTINGS.least_gain * (SETTINGS.dear_mesh if is_large else 1)
        if 0 <= gain < least_gain and not for_accuracy_only:
            break
    return meshes


def _remeshed(leg: Leg, *, for_accuracy_only: bool) -> Motion | None:
    """With those intervals split that lose time or are inaccurate; `None` if none is."""
    motion, problem, track = leg.motion, leg.problem, leg.problem.ground.track
    dense = integrated(problem, motion)
    errors = np.nan_to_num(abs(dense[:, -1] - motion.nodes[:, -1]) / problem.unit, nan=1)
    excess = excess_of(problem, motion, onto_the_nodes(motion, dense)).worst
    scores = np.maximum(errors.max(axis=1), excess) / DESCENT.largest_error
    scores *= leg.sensitivities  # correcting an error would cost as much more
    if not (for_accuracy_only or problem.model.system.controls.listed):
        losses = remesh.control_losses(problem, motion, leg.multipliers, motion.controls[:0])[0]
        if losses.sum() > DESCENT.least_gain:
            typical = max(losses.mean(), DESCENT.worth_splitting * losses.max())
            scores = np.maximum(scores, losses / typical)
    scores = scores * (motion.durations > DESCENT.shortest * motion.time)
    if for_accuracy_only:
        scores = scores / DESCENT.coarse_error
    # No margin can hold back a node that the target fixes on a limit.
    scores[-1] = max(scores[-1], excess[-1] / DESCENT.last_bulge * (not problem.has_faces))
    knots = len(track.knots) if problem.is_pinned and track else 0
    room = (DESCENT.most_intervals + DESCENT.per_knot * knots - len(scores)) // 3
    chosen = np.argsort(-scores)[: max(room, 0)]
    pieces = np.ones(len(scores), int)
    pieces[chosen] = 1 + (scores[chosen] > 1) + 2 * (scores[chosen] > 5)
    return remesh.split(motion, pieces) if pieces.max() > 1 else None
