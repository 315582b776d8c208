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
from .programs import Aim, Posed, arrival, as_stored


class Branch(Limb[Cursor]):
    def round(self, clock: Clock) -> float:
        """Bound the arrival, then each state that bends the dynamics."""
        cursor, before = self.proof, self.proof.corridor
        relaxation, last = cursor.judge.relaxation, len(before.times) - 1
        corridors = [(relaxation.without_formulas(), before.knots)]
        posed, slack = (
            Posed(corridors, self.unit, cursor.checker.limits),
            np.ptp(before.knots[:, -1, 0]),
        )
        first = elsewhere(arrival, posed, slack, before.times[-1])
        (dual, knots, is_feasible, *_), self.losses, effort = (
            first.answer,
            first.losses,
            first.effort,
        )
        states = sorted({*relaxation.flow.structure.bent, *relaxation.end.structure.bent} - {0})
        if dual is not None:
            self._claim(last, 0, 0, as_stored(dual))
            if is_feasible:
                self.relaxed = RelaxedPath(before.times, knots, costates(relaxation, dual))
            if not cursor.is_closed:
                effort += self._tighten(first, self._aims(states), clock)
        self.take(Step(Op.SETTLE))
        if states and self.losses and not cursor.is_closed:
            old, new = (np.diff(c.slabs[..., states], axis=0)[0] for c in (before, cursor.corridor))
            weights = self.losses[0].by_width[:, states]
            shares = (new + 1e-300) / (old + 1e-300)
            self.left = float(np.average(shares, weights=weights + weights.mean() + 1e-300))
        return effort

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

    def _aims(self, states: list[int]) -> list[Aim]:
        _, knots, slabs = self.proof.corridor
        widths = np.diff(slabs, axis=0)[0]
        return [
            Aim(knot, state, side, knots[:, knot, state], widths[min(knot, len(widths) - 1), state])
            for state, side in itertools.product(states, (0, 1))
            for knot in range(len(widths) + 1)[:: 2 * side - 1]
        ]

    def _known(self, knot: int, state: int, side: int) -> float:
        return self.proof.corridor.knots[side, knot, state]
