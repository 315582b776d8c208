"""One branch of the tree for several stretches. Their durations are narrowed like any state."""

import itertools

import numpy as np

from ...certify.stretches.joined import WHOLE, Chain
from ...certify.tube.proof import Op, Step
from ...runtime.clock import Clock
from ...runtime.parallel.work import elsewhere
from .limb import Limb
from .losses import Losses
from .moves import best_split, between_images, worth_halving
from .programs import Aim, Arrival, Posed, arrival, as_stored
from .settings import SETTINGS


class Linked(Limb[Chain]):
    _places: list[tuple[int, int]]  # the knots and states that the round bounds
    _before: np.ndarray  # their widths, as it began

    def open_round(self, clock: Clock) -> tuple[Arrival | None, list[Aim]]:
        """Bound the whole time; then each duration, each state at a joint, and what bends."""
        chain = self.proof
        self._regrid()
        if chain.is_closed:
            return None, []
        (judges, links), horizon = chain.judges, chain.joint.horizon
        corridors = [
            (judge.relaxation.without_formulas(), corridor.knots)
            for judge, corridor in zip(judges, chain.corridors, strict=True)
        ]
        posed = Posed(corridors, self.unit, chain.joint.checkers[0].limits, links)
        first = elsewhere(arrival, posed, horizon - chain.earliest, horizon, clock)
        self.losses = first.losses
        if first.answer.dual is None:
            return first, []
        self._claim(WHOLE, 0, 0, as_stored(first.answer.dual))
        self._places = self._wanted([chain.number(k + 1, -1) for k in range(len(corridors))])
        self._before = self._widths(self._places)
        return first, [
            Aim(knot, state, side, self._ends(knot, state), width)
            for side in (0, 1)
            for (knot, state), width in zip(self._places, self._before, strict=True)
        ]

    def close_round(self) -> bool:
        """Settling may renumber the knots, so the widths are taken before it."""
        is_paying = bool(self.losses) and self._width_left() <= SETTINGS.stalled
        self.take(Step(Op.SETTLE))
        return self.proof.is_closed or is_paying

    def move_on(self) -> bool:
        chain, corridors = self.proof, self.proof.corridors
        if not self.losses:
            return False
        for k, (checker, corridor) in enumerate(zip(chain.joint.checkers, corridors, strict=True)):
            if (split := between_images(checker.model.system, corridor)) is not None:
                return self._split_in(k, split)
        # Settling may have cut slabs off the end.
        own = [
            Losses(*(part[: len(c.times) - 1] for part in one))
            for one, c in zip(self.losses, corridors, strict=True)
        ]
        is_sure = [~corridor.may_wait for corridor in corridors]
        lost = [
            one.by_width[sure].sum() + one.by_motion[sure].sum()
            for one, sure in zip(own, is_sure, strict=True)
        ]
        windows = [np.ptp(corridor.knots[:, -1, 0]) for corridor in corridors]
        k, gap = int(np.argmax(lost)), chain.joint.horizon - chain.earliest
        if (
            sum(lost) < SETTINGS.telling_loss * gap
            or max(windows) > SETTINGS.widest_window * chain.joint.horizon
        ):
            k = int(np.argmax(windows))
            middle = float(corridors[k].knots[:, -1, 0].mean())
            if windows[k] > gap:
                return self._split_in(k, Step(Op.SPLIT, len(corridors[k].times) - 1, value=middle))
        if slabs := worth_halving(Losses(*map(np.concatenate, zip(*own, strict=True)))):
            counts = np.cumsum([len(one.by_motion) for one in own])
            for slab in slabs:
                k = int(np.searchsorted(counts, slab, "right"))
                first = slab - (counts[k - 1] if k else 0)
                self._cut(k, float(corridors[k].times[first : first + 2].mean()))
            self.take(Step(Op.SETTLE))
            return True
        k = int(np.argmax([one.by_width.sum() for one in own]))
        return bool(own[k].by_width.any()) and self._split_in(k, best_split(corridors[k], own[k]))

    def _regrid(self) -> None:
        """Knots at the earliest and the latest end, so that few slabs hold ended paths."""
        count = len(self.proof.steps)
        for k, corridor in enumerate(self.proof.corridors):
            earliest, latest = corridor.knots[:, -1, 0]
            for time in (latest, earliest):
                if not self.proof.is_closed and abs(
                    corridor.times - time
                ).min() > SETTINGS.near_a_knot * (latest - earliest):
                    self._cut(k, float(time))
            while (
                not self.proof.is_closed
                and np.diff(times := self.proof.corridors[k].times.clip(0, latest)).max()
                > latest / SETTINGS.fewest_slabs
            ):
                longest = np.diff(times).argmax()
                if not self._cut(k, float(times[longest : longest + 2].mean())):
                    break
        if len(self.proof.steps) > count:
            self.take(Step(Op.SETTLE))

    def _cut(self, k: int, time: float) -> bool:
        times = self.proof.corridors[k].times
        is_new = time < times[-1] and abs(times - time).min() > SETTINGS.finest_slab * self.unit[0]
        if is_new := bool(is_new and len(times) <= SETTINGS.most_slabs):
            slab = int(np.searchsorted(times, time)) - 1
            self.take(Step(Op.HALVE, self.proof.number(k, slab), value=time))
        return is_new

    def _wanted(self, lasts: list[int]) -> list[tuple[int, int]]:
        """The knots and states to bound. Neighbours have similar solutions."""
        chain, size = self.proof, len(self.unit)
        wanted = [(last, state) for state in range(size) for last in lasts]
        wanted += [(0, state) for state in chain.joint.cyclic]
        for k, (judge, corridor) in enumerate(zip(chain.judges[0], chain.corridors, strict=True)):
            bent = sorted({*judge.relaxation.flow.structure.bent} - {0})
            knots = range(chain.number(k, 0), chain.number(k, len(corridor.times) - 1))
            wanted += [(knot, state) for state, knot in itertools.product(bent, knots)]
        return wanted

    def _ends(self, number: int, state: int) -> np.ndarray:
        k, knot = self.proof.place(number)
        return self.proof.corridors[k].knots[:, knot, state]

    def _widths(self, wanted: list[tuple[int, int]]) -> np.ndarray:
        return np.array([np.diff(self._ends(*place))[0] for place in wanted])

    def _width_left(self) -> float:
        is_wide = (
            self._before > SETTINGS.finest_slab * self.unit[[state for _, state in self._places]]
        )
        shares = self._widths(self._places)[is_wide] / self._before[is_wide]
        return float(shares.mean()) if is_wide.any() else 1.0

    def _split_in(self, k: int, step: Step) -> bool:
        return self._split(step._replace(knot=self.proof.number(k, step.knot)))

    def _known(self, knot: int, state: int, side: int) -> float:
        return self.proof.least if knot == WHOLE else self._ends(knot, state)[side]
