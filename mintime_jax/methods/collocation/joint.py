"""One program for all the stretches of a problem: their own, side by side, and rows that link them.

Each stretch counts its time from 0. If anything reads the time, that is one more state.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse

from ...expression.node import ZERO
from ...model.model import Model
from ...model.periodic import nearest_images
from ...paths.ground import Ground
from ...paths.motion import NODES, Motion
from ...runtime.clock import Clock
from . import ipopt
from .assembly import Assembly
from .descent import Manner, Solved
from .pins import pinned
from .pointwise import Pointwise
from .settings import DESCENT as SETTINGS
from .transcription import Adjustments, Transcription


def grounds_of(stretches: Sequence[Model]) -> list[Ground]:
    """A state that keeps still in a stretch needs no bounds there. They might leave no interior."""
    grounds = []
    for stretch in stretches:
        system = stretch.system
        is_still = np.array([rate is ZERO for rate in stretch.dynamics]) & (stretch.periods == 0)
        room = is_still * np.minimum(stretch.survey.size, system.width)
        wider = dataclasses.replace(system, lower=system.lower - room, upper=system.upper + room)
        grounds.append(Ground(dataclasses.replace(stretch, system=wider)))
    return grounds


def time_of(solution: Sequence[Solved]) -> float:
    return sum(solved.motion.time for solved in solution)


class Joint:
    """One step of the strategy. A solution has one `Solved` for each stretch."""

    def __init__(self, model: Model, grounds: Sequence[Ground], clock: Clock) -> None:
        self.model, self.grounds, self.clock, self.effort = model, grounds, clock, 0.0

    def optimise(self, guesses: Sequence[Motion], manner: Manner) -> list[Solved]:
        """Through ever higher prices, if it has one; then with new planes while they bind."""
        while (price := manner.price) and price <= SETTINGS.last_price and not self.clock.expired():
            guesses = [solved.motion for solved in self._on_own_meshes(guesses, manner)]
            manner = manner._replace(nearness=SETTINGS.nearness, price=SETTINGS.dearer * price)
        solution = self._on_own_meshes(
            guesses, manner := manner._replace(price=None, is_held=False)
        )
        is_walled = any(len(ground.terrain.crowd) for ground in self.grounds)
        for _ in range(SETTINGS.most_replanings * is_walled):
            is_feasible = solution[0].is_feasible
            if self.clock.expired() or (is_feasible and not any(s.is_touching for s in solution)):
                break
            before, warm = solution, manner._replace(nearness=SETTINGS.nearness, is_retimed=True)
            solution = self._on_own_meshes([solved.motion for solved in before], warm)
            if not solution[0].is_feasible:
                return before
            if is_feasible and time_of(solution) > (1 - SETTINGS.least_gain) * time_of(before):
                break
        return solution

    def corrected(
        self, solution: Sequence[Solved], adjustments: Sequence[Adjustments], haste: float
    ) -> list[Solved]:
        manner = Manner(SETTINGS.final_nearness, is_retimed=True, haste=haste)
        return self._solve(
            [s.motion for s in solution], [s.problem for s in solution], manner, adjustments
        )

    def _on_own_meshes(self, guesses: Sequence[Motion], manner: Manner) -> list[Solved]:
        motions, problems, total = [], [], sum(guess.time for guess in guesses)
        for ground, guess in zip(self.grounds, guesses, strict=True):
            track, is_near = ground.track if manner.is_pinned else None, manner.nearness is not None
            on_knots = track and pinned(track, guess, keeps_ends=is_near)
            motions.append(_lasting(on_knots or guess, SETTINGS.briefest * total))
            problems.append(
                Transcription(
                    ground, motions[-1], is_pinned=bool(on_knots), has_faces=manner.has_faces
                )
            )
        return self._solve(motions, problems, manner)

    def _solve(
        self,
        guesses: Sequence[Motion],
        problems: Sequence[Transcription],
        manner: Manner,
        adjustments: Sequence[Adjustments] | None = None,
    ) -> list[Solved]:
        is_final, total = adjustments is not None, sum(guess.time for guess in guesses)
        planes = [
            p.ground.terrain.half_spaces(g, p.ground.terrain.near(g, g))
            for p, g in zip(problems, guesses, strict=True)
        ]
        programs = []
        for k, (problem, own) in enumerate(zip(problems, planes, strict=True)):
            retime = manner.is_retimed or bool(problem.model.system.controls.listed)
            span = (
                SETTINGS.first_stretch[0] * guesses[k].time * (manner.nearness is None),
                SETTINGS.stretch[1] * total,
            )
            if manner.is_held:
                span = SETTINGS.held * guesses[k].time, guesses[k].time / SETTINGS.held
            nlp = problem.nlp(
                own,
                adjustments[k] if adjustments else problem.no_adjustments(),
                span,
                retime=retime,
            )
            if k > 0:  # the link says where it starts
                is_jumped = "jump" in problems[k - 1].model.functions
                box = nlp.bounds[:, problem.nodes[0, 1, 1:]]
                nlp.bounds[:, problem.nodes[0, 0, 1:]] = box if is_jumped else [[-np.inf], [np.inf]]
            stiffness = np.full(problem.size, 1.0 if is_final else SETTINGS.stiffness * retime)
            programs.append(
                nlp._replace(
                    cost=manner.haste * problem.unit[0] / total * nlp.cost, stiffness=stiffness
                )
            )
        columns, rows = (
            np.cumsum([0, *(nlp.linear.shape[axis] for nlp in programs)]) for axis in (1, 0)
        )
        nlp = _side_by_side(programs, self._links(problems, columns))
        first = np.concatenate(
            [problem.pack(guess) for problem, guess in zip(problems, guesses, strict=True)]
        )
        tolerance = SETTINGS.final_tolerance if is_final else SETTINGS.tolerance
        if manner.price is not None:
            equations = np.concatenate(
                [row + p.equations[..., 1:].ravel() for row, p in zip(rows, problems, strict=False)]
            )
            nlp = nlp.elastic(equations, manner.price * len(guesses[0].controls))
            first, tolerance = np.pad(first, (0, len(equations))), SETTINGS.rough
        clock, iterations = (
            self.clock.with_grace() if is_final else self.clock,
            SETTINGS.patience * SETTINGS.iterations,
        )
        optimum = ipopt.solve(nlp, first, clock, iterations, tolerance, nearness=manner.nearness)
        self.effort += optimum.iterations * SETTINGS.seconds_per_unknown * sum(nlp.linear.shape)
        motions = [
            p.unpack(v)
            for p, v in zip(problems, np.split(optimum.variables, columns[1:]), strict=False)
        ]
        depths = (
            p.ground.terrain.depths(m.nodes[:, 0, 1:], m.nodes[:, -1, 1:])[1]
            for p, m in zip(problems, motions, strict=True)
        )
        is_feasible = (
            max(optimum.violation, *(own.max(initial=0) for own in depths)) <= SETTINGS.feasible
        )
        return [
            Solved(
                motion,
                problem,
                own,
                is_feasible,
                problem.clearance(half_spaces, motion) < SETTINGS.touching,
            )
            for motion, problem, half_spaces, own in zip(
                motions, problems, planes, np.split(optimum.multipliers, rows[1:]), strict=False
            )
        ]

    def _links(self, problems: Sequence[Transcription], columns: np.ndarray) -> ipopt.Nlp:
        rows = Assembly(int(columns[-1]))
        firsts, lasts = (
            [column + p.nodes[end, end, 1:] for column, p in zip(columns, problems, strict=False)]
            for end in (0, -1)
        )

        def same(before: int, after: int, states: list[int]) -> None:
            """Up to the turns that lie between them in the guess."""
            one, other = problems[before], problems[after]
            apart = one.near.nodes[-1, -1, 1:] - other.near.nodes[0, 0, 1:]
            turns = apart - nearest_images(np, apart, 0, one.model.periods)
            unit = np.maximum(one.unit, other.unit)[1:]
            weights = np.stack([one.unit[1:], -other.unit[1:]], axis=1) / unit[:, None]
            shift = (other.origin[1:] - one.origin[1:] + turns) / unit
            places = np.stack([lasts[before], firsts[after]], axis=1)
            rows.linear(places[states], weights[states], shift[states], shift[states])

        for k, problem in enumerate(problems[:-1]):
            if "jump" not in problem.model.functions:
                same(k, k + 1, list(range(problem.model.size)))
                continue
            own = rows.add(*np.zeros((2, problem.model.size, 1)))
            rows.parts.append(
                Pointwise.of(
                    _jumping(problem, problems[k + 1]), np.r_[lasts[k], firsts[k + 1]][:, None], own
                )
            )
        system, starts = problems[-1].model.system, problems[0].model.starts
        is_given = (np.ptp(starts, axis=0) == 0) & (system.target_lower == system.target_upper)
        same(-1, 0, [i for i in self.model.problem.cyclic if not is_given[i]])
        return rows.finished(np.zeros(0), np.zeros((2, 0)))


def _jumping(one: Transcription, other: Transcription) -> Callable[[np.ndarray], np.ndarray]:
    model = one.model

    def mismatch(v: np.ndarray) -> np.ndarray:
        before, after = (
            (own.T * p.unit[1:] + p.origin[1:]).T
            for own, p in zip(np.split(v, 2), (one, other), strict=True)
        )
        jumped = model.functions["jump"].on_host(
            np.stack([0 * before[0], *model.system.wrap(np, list(before))])
        )
        return (nearest_images(np, (after - jumped).T, 0, model.periods) / other.unit[1:]).T

    return mismatch


def _side_by_side(programs: Sequence[ipopt.Nlp], links: ipopt.Nlp) -> ipopt.Nlp:
    parts, (row, column) = [], (0, 0)
    for nlp in programs:
        parts += [
            part._replace(variables=part.variables + column, rows=part.rows + row)
            for part in nlp.pointwise
        ]
        row, column = row + nlp.linear.shape[0], column + nlp.linear.shape[1]
    parts += [part._replace(rows=part.rows + row) for part in links.pointwise]
    return ipopt.Nlp(
        np.concatenate([nlp.cost for nlp in programs]),
        scipy.sparse.vstack(
            [scipy.sparse.block_diag([nlp.linear for nlp in programs]), links.linear], "coo"
        ),
        parts,
        np.hstack([nlp.bounds for nlp in programs]),
        np.hstack([nlp.row_bounds for nlp in (*programs, links)]),
        np.concatenate([nlp.stiffness for nlp in programs]),
    )


def _lasting(motion: Motion, least: float) -> Motion:
    """A stretch may shrink to nothing, but its mesh needs a scale."""
    if motion.time >= least:
        return motion
    nodes, count = motion.nodes.copy(), len(motion.controls)
    nodes[..., 0] = least * (np.arange(count)[:, None] + NODES) / count
    return motion._replace(nodes=nodes)
