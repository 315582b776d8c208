"""One branch of the tree: rounds of tightening, until it is empty or has to be split."""

import itertools
from collections.abc import Iterator

import numpy as np

from ...certify.tube.proof import Cursor, Op, Step, TubeCertificate, depth_first
from ...model.model import Model
from ...runtime.clock import Clock
from ...value.costate import RelaxedPath
from ...value.relaxation import Ranges, costates
from .losses import Losses, losses
from .moves import best_split, between_images, worth_halving
from .relaxation import Program
from .settings import SETTINGS

SAFE = 1e-9  # of a state's unit: each claim gives this away, for another machine's rounding


class RefusedError(Exception):
    pass


class Branch:
    """It grows in place. Every step that it records has passed the checker."""

    def __init__(self, cursor: Cursor, unit: np.ndarray) -> None:
        self.cursor, self.unit = cursor, unit
        self.children: list[Branch] = []
        self.losses: Losses | None = None
        self.relaxed: RelaxedPath | None = None
        self.left = 0.0  # the share of the boxes' width that the last round left

    @property
    def horizon(self) -> float:
        return float(self.cursor.corridor.times[-1])

    @property
    def earliest(self) -> float:
        return self.cursor.corridor.earliest

    @property
    def latest(self) -> float:
        return float(self.cursor.corridor.knots[1, -1, 0])

    @property
    def is_closed(self) -> bool:
        return self.earliest >= self.horizon

    def leaves(self) -> Iterator["Branch"]:
        return (branch for branch in depth_first(self) if not branch.children)

    def all_steps(self) -> Iterator[Step]:
        return self.cursor.all_steps()

    def round(self) -> Iterator[float]:
        """Bound the arrival, then each state that bends the dynamics. Yields each step's effort."""
        if self.is_closed:
            return
        cursor, before = self.cursor, self.cursor.corridor
        relaxation, last = cursor.judge.relaxation, len(before.times) - 1
        program = Program([(relaxation, before.knots)], self.unit, cursor.checker.limits)
        slack = self.latest - self.earliest
        accuracy = max(SETTINGS.arrival_accuracy * slack, 1e-6 * self.horizon)
        answer = program.extreme([last], 0, 0, accuracy, -np.inf)
        self.left, self.losses = 1.0, None
        if answer.dual is not None:
            self._claim(program, last, 0, 0, answer.dual)
            barred = SETTINGS.barred_price * slack / last
            self.losses = losses(relaxation, before.knots, answer.dual, program.mixtures(), barred)
            if answer.is_feasible:
                self.relaxed = RelaxedPath(
                    before.times, answer.knots, costates(relaxation, answer.dual)
                )
        yield self._work(program) + program.numbers / SETTINGS.numbers_per_second
        states = sorted({*relaxation.flow.structure.bent, *relaxation.end.structure.bent} - {0})
        if self.losses is None or self.is_closed:
            return
        yield from self._tighten(program, states, np.stack([answer.knots] * 2))
        self._take(Step(Op.SETTLE))
        if states and not self.is_closed:
            old, new = (np.diff(c.slabs[..., states], axis=0)[0] for c in (before, cursor.corridor))
            weights = self.losses.by_width[:, states]
            shares = (new + 1e-300) / (old + 1e-300)
            self.left = float(np.average(shares, weights=weights + weights.mean() + 1e-300))

    def _tighten(self, program: Program, states: list[int], seen: Ranges) -> Iterator[float]:
        """`seen` spans the relaxed paths so far. Neighbouring bounds have similar solutions."""
        widths = np.diff(self.cursor.corridor.slabs, axis=0)[0]
        for state, side in itertools.product(states, (0, 1)):
            sign = 2 * side - 1
            for knot in range(len(widths) + 1)[::sign]:
                if self.is_closed:
                    return
                ends = self.cursor.corridor.knots[:, knot, state]
                width = widths[min(knot, len(widths) - 1), state]
                futile = ends[side] - sign * SETTINGS.futile * width
                if max(sign * seen[side, knot, state], sign * ends[1 - side]) >= sign * futile:
                    continue
                answer = program.extreme([knot], state, side, SETTINGS.accuracy * width, futile)
                if answer.is_feasible:
                    seen[:] = np.minimum(seen[0], answer.knots), np.maximum(seen[1], answer.knots)
                if answer.dual is not None:
                    self._claim(program, knot, state, side, answer.dual)
                yield self._work(program)

    def move_on(self) -> bool:
        """After a round that stalled, shorten slabs or split. False if neither would help."""
        if self.losses is None:
            return False
        corridor = self.cursor.corridor
        if (split := between_images(self.cursor.checker.model.system, corridor)) is not None:
            return self._split(split)
        if slabs := worth_halving(self.losses):
            for slab in slabs:
                self._take(Step(Op.HALVE, slab))
            self._take(Step(Op.SETTLE))
            return True
        return bool(self.losses.by_width.any()) and self._split(best_split(corridor, self.losses))

    def _split(self, step: Step) -> bool:
        self._take(step)
        for child in self._forked():
            child._take(Step(Op.SETTLE))
        return True

    def _forked(self) -> list["Branch"]:
        self.children = [Branch(cursor, self.unit) for cursor in self.cursor.children]
        return self.children

    def _claim(self, program: Program, knot: int, state: int, side: int, dual: np.ndarray) -> None:
        with np.errstate(over="ignore"):
            dual, sign = dual.astype(np.float32), 2 * side - 1
        bound = self.cursor.proved(knot, state, side, dual)
        if np.isfinite(bound):
            bound += sign * (SAFE * self.unit[state] + 1e-13 * abs(bound))
        if sign * (bound - self.cursor.corridor.knots[side, knot, state]) < 0:
            self._take(Step(Op.BOUND, knot, state, side, bound, dual))
            if not self.cursor.corridor.is_empty:
                program.restrict(knot, state, self.cursor.corridor.knots[:, knot, state])

    def _take(self, step: Step) -> None:
        if not self.cursor.take(step):
            raise RefusedError(f"the checker refused a step of the kind {step.op.name}")

    @staticmethod
    def _work(program: Program) -> float:
        work, program.work = program.work, 0.0
        return work / SETTINGS.work_per_second


def regrow(
    model: Model, certificate: TubeCertificate, unit: np.ndarray, clock: Clock
) -> Branch | None:
    """The tree of a stored certificate, checked again as it grows; `None` if it does not hold."""
    if (cursor := certificate.tree(model, clock)) is None:
        return None
    pending = [root := Branch(cursor, unit)]
    while pending:
        pending += (branch := pending.pop())._forked()
        if not branch.children:
            branch._take(Step(Op.SETTLE))
    return root
