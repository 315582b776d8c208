"""From a guess at the states to a replayed path, by collocation."""

import functools
from typing import NamedTuple

import numpy as np

from ...certify.path.integrator import ACCURACY, SAMPLES, holder
from ...certify.path.replay import Replay, replay
from ...loop import miss
from ...paths.ground import Ground
from ...paths.motion import NODES, Motion
from ...paths.replays import at_rest, replay_plan, without_empty_segments
from ...paths.steer import steered_replay
from ...runtime.clock import Clock
from . import ipopt, remesh
from .pins import pinned
from .settings import DESCENT as SETTINGS
from .transcription import Adjustments, Transcription
from .zones import zones_along

_SHARES = np.sort(np.r_[NODES[1:3], np.linspace(0, 1, SAMPLES - 1)])


class Solved(NamedTuple):
    motion: Motion
    problem: Transcription
    multipliers: np.ndarray
    is_feasible: bool
    is_touching: bool  # whether one of the planes that stand for obstacles holds it back


class Descent:
    """One step of the strategy."""

    def __init__(self, ground: Ground, clock: Clock) -> None:
        self.ground, self.model, self.clock, self.effort = ground, ground.model, clock, 0.0
        self.patience = 1  # times the usual iterations

    def optimise(self, guess: Motion, *, is_near: bool) -> Solved:
        """On the guess's mesh. Each solution gives the planes for the next."""
        solved = self._solve(guess, SETTINGS.nearness if is_near else None, retime=False)
        for _ in range(SETTINGS.most_replanings if len(self.ground.terrain.crowd) else 0):
            if self.clock.expired() or (solved.is_feasible and not solved.is_touching):
                break
            before, solved = solved, self._solve(solved.motion, SETTINGS.nearness)
            if not solved.is_feasible:
                return before
            if (
                before.is_feasible
                and solved.motion.time > (1 - SETTINGS.least_gain) * before.motion.time
            ):
                break
        return solved

    def retimed(self, solved: Solved) -> Solved:
        """With free durations, if that much harder program is solved and gains something."""
        if self.ground.smooth is not self.model or solved.problem.is_pinned or self.clock.expired():
            return solved
        again = self._solve(solved.motion, SETTINGS.nearness)
        return again if again.is_feasible and again.motion.time < solved.motion.time else solved

    def remeshed(self, solved: Solved, *, for_accuracy_only: bool) -> Motion | None:
        """With those intervals split that lose time or are inaccurate; `None` if none is."""
        motion, problem = solved.motion, solved.problem
        dense, adjustments = self._precise(problem, motion), problem.no_adjustments()
        errors = np.nan_to_num(abs(dense[:, -1] - motion.nodes[:, -1]) / problem.unit, nan=1).max(
            axis=1
        )
        errors = np.maximum(errors, self._excess(problem, dense, motion, adjustments)[1])
        scores = errors / SETTINGS.largest_error
        if not (for_accuracy_only or self.model.system.controls.listed):
            losses = remesh.control_losses(
                problem, motion, solved.multipliers, motion.controls[:0]
            )[0]
            if losses.sum() > SETTINGS.least_gain:
                scores = np.maximum(
                    scores, losses / max(losses.mean(), SETTINGS.worth_splitting * losses.max())
                )
        scores = scores * (motion.durations > SETTINGS.shortest * motion.time)
        knots = len(self.ground.track.knots) if problem.is_pinned and self.ground.track else 0
        room = (SETTINGS.most_intervals + SETTINGS.per_knot * knots - len(scores)) // 3
        if for_accuracy_only:
            scores = scores / SETTINGS.coarse_error
        chosen = np.argsort(-scores)[: max(room, 0)]
        pieces = np.ones(len(scores), int)
        pieces[chosen] = 1 + (scores[chosen] > 1) + 2 * (scores[chosen] > 5)
        return remesh.split(motion, pieces) if pieces.max() > 1 else None

    def settle(self, solved: Solved) -> Replay:
        """Correct the equations by precise integration until the replay accepts, or give up."""
        motion, problem = solved.motion, solved.problem
        adjustments, accepted, least = problem.no_adjustments(), None, SETTINGS.least_bulge
        history: list[tuple[np.ndarray, np.ndarray]] = []
        for attempt in range(SETTINGS.most_corrections):
            dense = self._precise(problem, motion)
            is_late = self.clock.expired() if attempt > 2 else attempt and self.clock.is_overdue()
            if not np.isfinite(dense).all() or is_late:
                break
            precise = Motion(dense[:, np.searchsorted(_SHARES, NODES)], motion.controls)
            adjustments = self._excess(problem, dense, motion, adjustments, least)[0]
            # On a ramp that stands for a jump, the rate at the precise nodes may be quite another.
            rated = precise if self.ground.smooth is self.model else motion
            history.append((adjustments.defects, problem.defects(precise, rated)))
            adjustments = adjustments._replace(defects=_extrapolated(history[1:][-3:] or history))
            corrected = self._solve(motion, SETTINGS.final_nearness, problem, adjustments)
            if not corrected.is_feasible:
                break
            motion = corrected.motion
            checked = self.attempt(motion)
            if not checked.ok and self._drift(problem, motion, checked) > SETTINGS.drift:
                checked = min(checked, self._steered(problem, motion), key=miss.distance)
            # Every correction brings new bulges, and some are too fine to show. So keep clear.
            if checked.violation_time < np.inf and attempt > 0:
                least = -min(SETTINGS.clearance * 3.0**attempt, SETTINGS.most_clearance)
            if checked.ok:
                if accepted is None or checked.trajectory.miss < accepted.trajectory.miss:
                    accepted = without_empty_segments(checked)
                if checked.trajectory.miss < SETTINGS.exact or attempt > 4:
                    break
        return accepted or self.attempt(motion)

    def attempt(self, motion: Motion) -> Replay:
        """What its controls truly do."""
        model = self.model
        start, end = np.clip(motion.nodes[[0, -1], [0, -1], 1:], *model.starts)
        return at_rest(model, end[None]) or replay_plan(model, motion.plan, start)

    def _drift(self, problem: Transcription, motion: Motion, checked: Replay) -> float:
        """How far the replay strays from the motion, in units."""
        if len(checked.trajectory.us) != len(motion.controls):
            return 0.0
        offsets = (checked.points[..., -1].T - motion.nodes[:, -1]) / problem.unit
        return float(np.nan_to_num(abs(offsets), nan=np.inf).max())

    def _steered(self, problem: Transcription, motion: Motion) -> Replay:
        start = np.clip(motion.nodes[0, 0, 1:], *self.model.starts)
        ts, us = steered_replay(self.model, motion, problem.unit[1:], start)
        return replay(self.model, ts, us, start)

    def _solve(
        self,
        guess: Motion,
        nearness: float | None,
        problem: Transcription | None = None,
        adjustments: Adjustments | None = None,
        *,
        retime: bool = True,
    ) -> Solved:
        """With `adjustments` it is a last correction, which stays close to the guess."""
        ground, terrain, is_final = self.ground, self.ground.terrain, adjustments is not None
        if problem is None:
            on_knots = ground.track and pinned(ground.track, guess, keeps_ends=nearness is not None)
            guess = on_knots or guess
            program = functools.partial(Transcription, ground, guess, is_pinned=bool(on_knots))
            # A guess may lead through a zone that no path can enter.
            if (zones := zones_along(self.model, ground.limits, guess)) is not None:
                solved = self._solve(guess, nearness, program(zones))
                if solved.is_feasible:
                    return solved
            problem = program(None)
        span = np.minimum(
            np.multiply(SETTINGS.stretch, guess.time), SETTINGS.past_horizon * self.model.horizon
        )
        tolerance = SETTINGS.final_tolerance if is_final else SETTINGS.tolerance
        # Free durations would learn to put a node on every ramp that stands for a jump.
        retime = (retime and ground.smooth is self.model) or bool(self.model.system.controls.listed)
        retime |= problem.zones is not None
        pairs = np.stack(terrain.near(guess, guess))
        clock = Clock.start(np.inf) if is_final else self.clock
        for _ in range(SETTINGS.most_additions):
            half_spaces = terrain.half_spaces(guess, (pairs[0], pairs[1]))
            nlp = problem.nlp(
                half_spaces,
                adjustments or problem.no_adjustments(),
                (span[0], span[1]),
                retime=retime,
            )
            iterations = SETTINGS.iterations if nearness is None else SETTINGS.warm_iterations
            iterations *= SETTINGS.patience if problem.is_pinned else self.patience
            nlp = nlp._replace(stiffness=1.0 if is_final else SETTINGS.stiffness * retime)
            optimum = ipopt.solve(
                nlp, problem.pack(guess), clock, iterations, tolerance, nearness=nearness
            )
            operations = 3 * len(guess.controls) * (ground.moves.work if ground.moves else 0)
            each = SETTINGS.seconds_per_unknown * sum(nlp.linear.shape)
            self.effort += optimum.iterations * (each + SETTINGS.seconds_per_operation * operations)
            motion = problem.unpack(optimum.variables)
            depths = terrain.depths(motion.nodes[:, 0, 1:], motion.nodes[:, -1, 1:])[1]
            is_clear = depths.max(initial=0) < SETTINGS.feasible
            if is_clear or optimum.violation > SETTINGS.feasible or clock.expired():
                break
            pairs = np.unique(np.hstack([pairs, terrain.near(guess, motion)]), axis=1)
        is_feasible = is_clear and optimum.violation <= SETTINGS.feasible
        is_touching = problem.clearance(half_spaces, motion) < SETTINGS.touching
        return Solved(motion, problem, optimum.multipliers, is_feasible, is_touching)

    def _precise(self, problem: Transcription, motion: Motion) -> np.ndarray:
        """Each interval integrated from its own first node: `(intervals, samples, 1 + n)`."""
        advance, system = holder(self.model, motion.time, 1), self.model.system
        dense = np.full((len(motion.controls), len(_SHARES), 1 + system.size), np.nan)
        for k, (first, length) in enumerate(zip(motion.nodes[:, 0], motion.durations, strict=True)):
            step, tolerances = (first[0], length, _SHARES, 1), (problem.unit[1:], ACCURACY)
            states = advance(
                system, self.model.original, tolerances, step, first[None, 1:], motion.controls[[k]]
            )
            dense[k] = np.column_stack([first[0] + length * _SHARES, states[0][0].T])
            if not np.isfinite(dense[k]).all():
                break
        return dense

    def _excess(
        self,
        problem: Transcription,
        dense: np.ndarray,
        motion: Motion,
        known: Adjustments,
        least: float = SETTINGS.least_bulge,
    ) -> tuple[Adjustments, np.ndarray]:
        """Margins for where the path bulges out between its nodes; and each interval's worst."""
        system, (count, samples, _) = self.model.system, dense.shape
        dense = np.where(np.isfinite(dense), dense, motion.nodes[:, :1])
        xs = np.stack(system.wrap(np, list(dense.T[1:]))).T
        sides = _peaks(np.stack([system.lower - xs, xs - system.upper]).mT) / problem.unit[1:]
        held = np.repeat(motion.controls[:, None], samples, axis=1)
        levels = _peaks(problem.constraint(np.concatenate([dense, held], axis=2).T).mT).T
        (chords, _), depths = self.ground.terrain.depths(
            *(dense[:, part, 1:].reshape(-1, system.size) for part in np.s_[:-1, 1:])
        )
        deepest = np.zeros(count)
        np.maximum.at(deepest, chords // (samples - 1), depths)
        excess = (
            np.pad(sides, [(0, 0), (0, 0), (1, 0)]),
            np.nan_to_num(levels / problem.limit_unit),
            deepest,
        )
        margins = [
            old
            + np.where(
                new > least, SETTINGS.overshoot * (new - least) + 10 * SETTINGS.least_bulge, 0
            )
            for old, new in zip(known[1:], excess, strict=True)
        ]
        worst = np.column_stack([*excess[0], excess[1], excess[2]]).max(axis=1)
        return Adjustments(known.defects, *margins), worst


def _peaks(values: np.ndarray) -> np.ndarray:
    """The greatest of samples at `_SHARES`, or of a parabola through three of them."""
    with np.errstate(all="ignore"):
        slopes, middles = np.diff(values) / np.diff(_SHARES), _SHARES[:-1] / 2 + _SHARES[1:] / 2
        bends = np.diff(slopes) / np.diff(middles)
        offsets = middles[:-1] - slopes[..., :-1] / bends - _SHARES[1:-1]
        is_crest = (
            (bends < 0) & (-np.diff(_SHARES)[:-1] < offsets) & (offsets < np.diff(_SHARES)[1:])
        )
        crests = np.where(is_crest, values[..., 1:-1] - bends * offsets**2 / 2, -np.inf)
    return np.maximum(values.max(axis=-1), crests.max(axis=-1))


def _extrapolated(history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Anderson's mixing of pairs `(tried, resulting)`. At a jump, plain repetition is slow."""
    results = np.stack([result.ravel() for _, result in history], axis=1)
    changes = results - np.stack([tried.ravel() for tried, _ in history], axis=1)
    weights = np.linalg.lstsq(np.diff(changes), changes[:, -1], rcond=1e-3)[0]
    return (results[:, -1] - np.diff(results) @ weights).reshape(history[-1][1].shape)
