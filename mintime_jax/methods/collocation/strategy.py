"""The strategy that finds and refines paths by collocation.

It starts from straight lines and from ways round the obstacles, which needs no compilation but
the replay's. It also takes up what the proofs have seen, and adapts the mesh of the best path.
"""

import dataclasses
import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from ...certify.path.replay import Replay
from ...loop.strategy import Findings, Priority, Standing, Strategy
from ...loop.task import Task
from ...model.model import Model
from ...paths.ground import Ground
from ...paths.motion import Motion
from . import remesh
from .descent import Descent, Solved
from .roadmap import crowded_axes, route


@dataclasses.dataclass(frozen=True)
class DirectSettings:
    intervals: int = 40  # of a first mesh
    per_waypoint: int = 4  # intervals, on a route that has many
    stretches: tuple[float, ...] = (4, 12, 1.5, 40)  # guesses at the time, in the survey's
    wobble: float = 0.3  # units by which later guesses leave the line, as it may be a saddle
    blind_starts: int = 3  # before the other strategies get a turn, even without a path
    finest_route: int = 2  # the grid's fineness; its cells grow eightfold with each
    most_retimed: int = 100  # intervals; with more, moving them gains next to nothing
    most_meshes: int = 8
    least_gain: float = 5e-5  # of the time, by one mesh, for the next to be tried
    worth_refining: float = 1.02  # of the best time: a first mesh may cost this much
    worth_settling: float = 1 - 2e-5  # likewise: a smaller gain is not worth a replay
    same_path: float = 1e-3  # a path this little faster than a refined one is the same route
    near_enough: float = 1e-3  # of a path to the proof, however wide a gap was asked for
    clock_share: float = 0.5
    effort: float = 0.1  # of a step, beside its programs


SETTINGS = DirectSettings()


@dataclasses.dataclass(frozen=True)
class Descents:
    rng: np.random.Generator
    informed: Ground | None = None  # as at its last step; new walls call for new starts
    starts: int = 0
    is_owed: bool = True  # a first start is, unless a route came from elsewhere
    leads_read: int = 0
    rough: Solved | None = None  # its mesh is still to be adapted
    refined: float = np.inf  # the time of the last path that was


class Direct(Strategy[Descents]):
    name, share = "direct", 0.15

    def begin(self, task: Task) -> Descents:
        return Descents(task.random(self.name))

    def priority(self, state: Descents, standing: Standing) -> Priority:
        bracket, model, state = standing.bracket, standing.task.model, _up_to_date(state, standing)
        if standing.task.is_in_weather and bracket.path is not None:
            return Priority.NONE
        # Listed controls are better found by the search, where it can see the problem.
        is_first_choice = not model.system.controls.listed or not standing.task.suits_shooting
        is_first_choice |= standing.informed is not None  # the search is blind to thin walls
        # Where there is no search, these starts are all that guards against a poor route.
        is_alone = not standing.task.suits_shooting and not standing.is_met
        is_blind = (bracket.path is None or is_alone) and state.starts < SETTINGS.blind_starts
        is_due = is_first_choice and (state.is_owed or is_blind)
        is_left_to_mesh = standing.task.is_charted and standing.informed is None
        if state.rough is not None or (is_due and not is_left_to_mesh):
            return Priority.FIRST
        if _is_unrefined(state, standing):
            is_near = bracket.lower_bound >= (1 - SETTINGS.near_enough) * bracket.upper_bound
            return Priority.NONE if is_near and standing.is_met else Priority.FIRST
        if read := _next_lead(state, standing):
            return Priority.SHARED if standing.leads[read - 1].motion is None else Priority.FIRST
        if is_due and bracket.path is None:
            return Priority.SHARED
        return Priority.NONE if standing.promise >= standing.goal else Priority.SPARE

    def step(self, state: Descents, standing: Standing) -> tuple[Findings, Descents]:
        task, best = standing.task, standing.bracket.path
        descent = Descent(standing.ground, task.clock.share(SETTINGS.clock_share))
        state, path = _up_to_date(state, standing), None
        if state.rough is not None:
            path = _refine(descent, state.rough, standing.bracket.upper_bound)
            time = min(standing.bracket.upper_bound, path.time if path and path.ok else np.inf)
            state = replace(state, rough=None, refined=time)
        elif best is not None and _is_unrefined(state, standing) and not state.is_owed:
            solved = descent.optimise(_along(best), is_near=True)
            state = replace(state, rough=solved if solved.is_feasible else None, refined=best.time)
        else:
            guess, state = _guess(state, standing, descent)
            if guess is not None:
                path, rough = _first_path(descent, guess, standing.bracket.upper_bound)
                state = replace(state, rough=rough)
        is_new = path is not None and path.ok and path.time < standing.bracket.upper_bound
        return Findings(
            SETTINGS.effort + descent.effort, "search" if is_new else "", path=path
        ), state

    def resume(self, state: Descents, task: Task, saved: Any, stored: Any) -> Descents:
        return replace(state, is_owed=False, refined=stored.upper_bound)

    def borrow(self, state: Descents, loan: Any) -> Descents:
        return replace(state, is_owed=False)


def _up_to_date(state: Descents, standing: Standing) -> Descents:
    if state.informed is standing.informed:
        return state
    fresh = replace(state, informed=standing.informed, leads_read=len(standing.leads))
    return replace(fresh, starts=0, is_owed=True, rough=None)


def _is_unrefined(state: Descents, standing: Standing) -> bool:
    is_new = standing.bracket.upper_bound < (1 - SETTINGS.same_path) * state.refined
    return is_new and not standing.task.model.system.controls.listed


def _next_lead(state: Descents, standing: Standing) -> int:
    """One past the latest unread lead that is for this strategy; 0 if there is none."""
    for k in range(len(standing.leads), state.leads_read, -1):
        lead, has_path = standing.leads[k - 1], standing.bracket.path is not None
        if lead.motion or lead.sketch is not None or (lead.controls is not None and has_path):
            return k
    return 0


def _first_path(
    descent: Descent, guess: Motion, to_beat: float
) -> tuple[Replay | None, Solved | None]:
    solved = descent.optimise(guess, is_near=False)
    if not solved.is_feasible:
        return (descent.attempt(solved.motion) if to_beat == np.inf else None), None
    if solved.motion.time > SETTINGS.worth_refining * to_beat:
        return None, None
    if to_beat < np.inf:  # there is no hurry
        return None, solved
    solved = _adapt(descent, solved, for_accuracy_only=True)[-1]
    return descent.settle(solved), solved


def _refine(descent: Descent, solved: Solved, to_beat: float) -> Replay | None:
    meshes = _adapt(descent, solved, for_accuracy_only=False)
    if len(meshes[-1].motion.controls) <= SETTINGS.most_retimed:
        meshes += _adapt(descent, descent.retimed(meshes[-1]), for_accuracy_only=True)
    path = None
    # Beside a jump in a limit, a finer mesh may end in a worse optimum than a coarser one did.
    fastest = min(meshes, key=lambda mesh: mesh.motion.time)
    for mesh, share in ((meshes[-1], SETTINGS.worth_settling), (fastest, 1 - SETTINGS.same_path)):
        if mesh.motion.time < share * to_beat and (path is None or mesh is not meshes[-1]):
            found = descent.settle(mesh)
            if path is None or (found.ok and found.time < to_beat):
                path, to_beat = found, min(to_beat, found.time if found.ok else np.inf)
    return path


def _adapt(descent: Descent, solved: Solved, *, for_accuracy_only: bool) -> list[Solved]:
    """The solutions on ever finer meshes."""
    meshes = [solved]
    for _ in range(SETTINGS.most_meshes):
        finer = descent.remeshed(solved, for_accuracy_only=for_accuracy_only)
        if finer is None or descent.clock.expired():
            break
        if not (again := descent.optimise(finer, is_near=True)).is_feasible:
            break
        solved, gain = again, 1 - again.motion.time / solved.motion.time
        meshes.append(solved)
        is_large = len(solved.motion.controls) > SETTINGS.most_retimed
        if 0 <= gain < SETTINGS.least_gain * (20 if is_large else 1) and not for_accuracy_only:
            break
    return meshes


def _along(path: Replay) -> Motion:
    """The path's own mesh, with its long segments split."""
    ts, dense = path.trajectory.ts, path.points.reshape(len(path.points), -1)
    pieces = np.ceil(np.diff(ts) / ts[-1] * SETTINGS.intervals).astype(int)
    times = [
        np.linspace(*pair, k + 1)[1:]
        for pair, k in zip(itertools.pairwise(ts), pieces, strict=True)
    ]
    return Motion.through(
        dense, np.concatenate([[0], *times]), np.repeat(path.trajectory.us, pieces, axis=0)
    )


def _guess(state: Descents, standing: Standing, descent: Descent) -> tuple[Motion | None, Descents]:
    model, best = standing.task.model, standing.bracket.path
    if (read := _next_lead(state, standing)) and (standing.task.is_charted or not state.is_owed):
        lead, state = standing.leads[read - 1], replace(state, leads_read=read, is_owed=False)
        if lead.motion is not None:
            return lead.motion, state
        if lead.sketch is not None:
            return _steered(model, lead.sketch, SETTINGS.intervals, state.rng), state
        assert best is not None and lead.controls is not None
        solved = descent.optimise(_along(best), is_near=True)
        us = remesh.control_losses(
            solved.problem, solved.motion, solved.multipliers, lead.controls
        )[1]
        if np.array_equal(us, solved.motion.controls):
            return None, state
        # A narrow optimum would be lost by a cold start.
        solved = descent.optimise(solved.motion._replace(controls=us), is_near=True)
        return None, replace(state, rough=solved if solved.is_feasible else None)
    count, state = state.starts, replace(state, starts=state.starts + 1, is_owed=False)
    time = SETTINGS.stretches[count % len(SETTINGS.stretches)] * model.survey.time
    time = min(time if best is None else best.time, model.horizon)
    return _from_a_line(descent.ground, count, time, state.rng), state


def _from_a_line(ground: Ground, count: int, time: float, rng: np.random.Generator) -> Motion:
    """The first is straight, or the shortest way round. Later ones wander, and try other turns."""
    model, system = ground.model, ground.model.system
    start = system.start if count < 2 else rng.uniform(*model.starts)
    ends = np.stack([start, _aim(ground, rng, count)])
    points = ends
    if 0 < len(crowded_axes(ground.terrain.crowd)) <= 3:
        is_dense = int(np.log10(len(ground.terrain.crowd)) // 1.5)
        for fineness in range(
            min(is_dense + count % 3, SETTINGS.finest_route), SETTINGS.finest_route + 1
        ):
            if (found := route(ground.terrain, ground.window, ends, fineness)) is not None:
                points = found
                break
    lengths = np.r_[
        0, np.cumsum(np.linalg.norm(np.diff(points, axis=0) / ground.unit, axis=1) + 1e-9)
    ]
    corners = lengths / lengths[-1]
    intervals = max(SETTINGS.intervals, SETTINGS.per_waypoint * len(points))
    shares = np.union1d(corners, np.linspace(0, 1, intervals + 1))
    xs = np.stack([np.interp(shares, corners, row) for row in points.T])
    waves = np.sin(np.pi * np.arange(1, 4)[:, None] * shares)
    size = SETTINGS.wobble * (1 if count else 0.03) * ground.unit
    size[crowded_axes(ground.terrain.crowd)] *= len(points) == 2
    xs += size[:, None] * rng.normal(size=(model.size, 3)) @ waves
    return _steered(model, np.vstack([time * shares, xs]), intervals, rng, corners)


def _aim(ground: Ground, rng: np.random.Generator, count: int) -> np.ndarray:
    """A point of the target, near the start."""
    model, system = ground.model, ground.model.system
    near = np.array(system.near_target(np, list(system.start)))
    aim = np.clip(near, system.target_lower, system.target_upper)
    if model.target is None:
        points = np.vstack(
            [
                np.full(4096, 4 * model.survey.time),
                rng.uniform(ground.window[0], ground.window[1], (4096, model.size)).T,
            ]
        )
        levels = np.nan_to_num(model.target_values(points), nan=np.inf).max(axis=0).clip(0)
        aim = points[
            1:, np.lexsort([np.linalg.norm((points[1:].T - near) / ground.unit, axis=1), levels])[0]
        ]
    elif model.target_levels:  # a ball
        aim = np.where(
            np.isfinite(system.target_lower),
            np.nan_to_num(system.target_lower) / 2 + np.nan_to_num(system.target_upper) / 2,
            aim,
        )
    other_way = -np.sign(aim - near) * model.periods * (count % 2)
    aim = aim + system.start - near + other_way
    return np.where(model.periods > 0, aim, np.clip(aim, system.lower, system.upper))


def _steered(
    model: Model,
    sketch: np.ndarray,
    intervals: int,
    rng: np.random.Generator,
    corners: Any = (0, 1),
) -> Motion:
    """Along the columns `(t, x)`, with the controls that come nearest to following them."""
    controls, system = model.system.controls, model.system
    pieces = np.ceil(np.diff(corners) * intervals).astype(int) * (
        len(controls.points) if controls.listed else 1
    )
    shares = [
        np.linspace(*pair, k + 1)[1:]
        for pair, k in zip(itertools.pairwise(corners), pieces, strict=True)
    ]
    ts = sketch[0, -1] * np.concatenate([[0], *shares])
    motion = Motion.through(sketch, ts, np.zeros((len(ts) - 1, controls.size)))
    # Not on the boundary of the control set, from which an interior-point method starts badly.
    options = controls.center[:, None] + 0.8 * (controls.random(rng, 64) - controls.center[:, None])
    options = np.repeat(options[..., None], len(ts) - 1, axis=2)
    turns = controls.points[np.arange(len(ts) - 1) % len(controls.points)]
    options[list(controls.listed)] = turns.T[:, None]
    middle = motion.nodes.mean(axis=1).T
    middle[1:] = system.confined(np, middle[1:])
    rates = system.dynamics.on_host(
        np.concatenate([np.repeat(middle[:, None], 64, axis=1), options])
    )
    wanted = (motion.nodes[:, -1, 1:] - motion.nodes[:, 0, 1:]) / motion.durations[:, None]
    errors = np.nan_to_num(
        np.sum(((rates.T - wanted[:, None]) / model.survey.size) ** 2, axis=2), nan=np.inf
    )
    return motion._replace(controls=options.T[np.arange(len(ts) - 1), errors.argmin(axis=1)])
