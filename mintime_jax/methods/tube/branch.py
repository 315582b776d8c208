"""One branch of the tree: rounds of tightening, until it is empty or has to be split."""

import itertools

import numpy as np

from ...certify.tube.proof import Cursor, Op, Step
from ...runtime.clock import Clock
from ...runtime.parallel.work import elsewhere
from ...value.costate import RelaxedPath
from ...value.relaxation import costates
from .limb import Limb
from .moves import best_split, between_images, worth_halving
from .programs import Aim, Arrival, Posed, arrival, as_stored
from .settings import SETTINGS


class Branch(Limb[Cursor]):
    _before: np.ndarray  # the widths of the slabs, as the round began
    _states: list[int]  # those that bend the dynamics

    def open_round(self, clock: Clock) -> tuple[Arrival | None, list[Aim]]:
        cursor, (times, knots, slabs) = self.proof, self.proof.corridor
        relaxation, self._before = cursor.judge.relaxation, slabs[1] - slabs[0]
        self._states = sorted(
            {*relaxation.flow.structure.bent, *relaxation.end.structure.bent} - {0}
        )
        posed = Posed([(relaxation.without_formulas(), knots)], self.unit, cursor.checker.limits)
        first = elsewhere(arrival, posed, np.ptp(knots[:, -1, 0]), times[-1], clock)
        self.losses, answer = first.losses, first.answer
        if answer.dual is None:
            return first, []
        self._claim(len(times) - 1, 0, 0, as_stored(answer.dual))
        if answer.is_feasible:
            self.relaxed = RelaxedPath(times, answer.knots, costates(relaxation, answer.dual))
        return first, [
            Aim(
                knot,
                state,
                side,
                knots[:, knot, state],
                self._before[min(knot, len(times) - 2), state],
            )
            for state, side in itertools.product(self._states, (0, 1))
            for knot in range(len(times))[:: 2 * side - 1]
        ]

    def close_round(self) -> bool:
        self.take(Step(Op.SETTLE))
        return self.proof.is_closed or self._width_left() <= SETTINGS.stalled

    def move_on(self) -> bool:
        if not self.losses:
            return False
        corridor, (losses,) = self.proof.corridor, self.losses
        if (split := between_images(self.proof.checker.model.system, corridor)) is not None:
            return self._split(split)
        if slabs := worth_halving(losses):
            for slab in slabs:
                self.take(Step(Op.HALVE, slab))
            self.take(Step(Op.SETTLE))
            return True
        return bool(losses.by_width.any()) and self._split(best_split(corridor, losses))

    def _width_left(self) -> float:
        if not (self._states and self.losses):
            return 1.0
        after = np.diff(self.proof.corridor.slabs, axis=0)[0]
        shares = ((after + 1e-300) / (self._before + 1e-300))[:, self._states]
        weights = self.losses[0].by_width[:, self._states]
        return float(np.average(shares, weights=weights + weights.mean() + 1e-300))

    def _known(self, knot: int, state: int, side: int) -> float:
        return self.proof.corridor.knots[side, knot, state]
