"""One branch of the tree for several stretches. Their durations are narrowed like any state."""

import itertools
from collections.abc import Iterator

import numpy as np

from ...certify.stretches.joined import WHOLE, Chain
from ...certify.tube.proof import Op, Step, depth_first
from .branch import SAFE, RefusedError
from .losses import Losses, losses
from .moves import best_split, between_images, worth_halving
from .relaxation import Program
from .settings import SETTINGS


class Linked:
    """It grows in place. Every step that it records has passed the checker."""

    def __init__(self, chain: Chain, unit: np.ndarray) -> None:
        self.chain, self.unit = chain, unit
        self.children: list[Linked] = []
        self.losses: list[Losses] = []
        self.left = 0.0  # the share of the boxes' width that the last round left

    @property
    def soonest(self) -> "Linked":
        leaves = (branch for branch in depth_first(self) if not branch.children)
        return min(leaves, key=lambda leaf: leaf.chain.earliest)

    def round(self) -> Iterator[float]:
        """Bound the whole time; then each duration, each state at a joint, and what bends."""
        chain = self.chain
        self._regrid()
        if chain.is_closed:
            return
        before, (judges, links) = chain.corridors, chain.judges
        pairs = [(judge.relaxation, own.knots) for judge, own in zip(judges, before, strict=True)]
        program = Program(pairs, self.unit, chain.joint.checkers[0].limits, links)
        lasts, horizon = [chain.number(k + 1, -1) for k in range(len(before))], chain.joint.horizon
        slack = horizon - chain.earliest
        answer = program.extreme(
            lasts, 0, 0, max(SETTINGS.arrival_accuracy * slack, 1e-6 * horizon), -np.inf
        )
        self.left, self.losses = 1.0, []
        if answer.dual is not None:
            self._claim(program, WHOLE, 0, 0, answer.dual)
            duals = np.split(answer.dual, np.cumsum([own.dual_size for own, _ in pairs]))
            barred = SETTINGS.barred_price * slack / lasts[-1]
            self.losses = [
                losses(*pair, duals[k], program.mixtures(k), barred) for k, pair in enumerate(pairs)
            ]
        yield _work(program) + program.numbers / SETTINGS.numbers_per_second
        if not self.losses or chain.is_closed:
            return
        wanted = self._wanted(lasts)
        widths, seen = self._widths(wanted), np.stack([answer.knots] * 2)
        for (knot, state), width, side in (
            (*pair, side) for side in (0, 1) for pair in zip(wanted, widths, strict=True)
        ):
            if chain.is_closed:
                return
            ends, sign = self._ends(knot, state), 2 * side - 1
            futile = ends[side] - sign * SETTINGS.futile * width
            if max(sign * seen[side, knot, state], sign * ends[1 - side]) >= sign * futile:
                continue
            answer = program.extreme([knot], state, side, SETTINGS.accuracy * width, futile)
            if answer.is_feasible:
                seen[:] = np.minimum(seen[0], answer.knots), np.maximum(seen[1], answer.knots)
            if answer.dual is not None:
                self._claim(program, knot, state, side, answer.dual)
            yield _work(program)
        is_wide = widths > SETTINGS.finest_slab * self.unit[[state for _, state in wanted]]
        self.left = (
            float(np.mean(self._widths(wanted)[is_wide] / widths[is_wide]))
            if is_wide.any()
            else 1.0
        )
        self._take(Step(Op.SETTLE))

    def move_on(self) -> bool:
        """After a round that stalled, shorten slabs or split. False if neither would help."""
        chain, corridors = self.chain, self.chain.corridors
        if not self.losses:
            return False
        for k, (checker, corridor) in enumerate(zip(chain.joint.checkers, corridors, strict=True)):
            if (split := between_images(checker.model.system, corridor)) is not None:
                return self._split(k, split)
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
                return self._split(k, Step(Op.SPLIT, len(corridors[k].times) - 1, value=middle))
        if slabs := worth_halving(Losses(*map(np.concatenate, zip(*own, strict=True)))):
            counts = np.cumsum([len(one.by_motion) for one in own])
            for slab in slabs:
                k = int(np.searchsorted(counts, slab, "right"))
                first = slab - (counts[k - 1] if k else 0)
                self._cut(k, float(corridors[k].times[first : first + 2].mean()))
            self._take(Step(Op.SETTLE))
            return True
        k = int(np.argmax([one.by_width.sum() for one in own]))
        return bool(own[k].by_width.any()) and self._split(k, best_split(corridors[k], own[k]))

    def _regrid(self) -> None:
        """Knots at the earliest and the latest end, so that few slabs hold ended paths."""
        count = len(self.chain.steps)
        for k, corridor in enumerate(self.chain.corridors):
            earliest, latest = corridor.knots[:, -1, 0]
            for time in (latest, earliest):
                if not self.chain.is_closed and abs(
                    corridor.times - time
                ).min() > SETTINGS.near_a_knot * (latest - earliest):
                    self._cut(k, float(time))
            while (
                not self.chain.is_closed
                and np.diff(times := self.chain.corridors[k].times.clip(0, latest)).max()
                > latest / SETTINGS.fewest_slabs
            ):
                longest = np.diff(times).argmax()
                if not self._cut(k, float(times[longest : longest + 2].mean())):
                    break
        if len(self.chain.steps) > count:
            self._take(Step(Op.SETTLE))

    def _cut(self, k: int, time: float) -> bool:
        times = self.chain.corridors[k].times
        is_new = time < times[-1] and abs(times - time).min() > SETTINGS.finest_slab * self.unit[0]
        if is_new := bool(is_new and len(times) <= SETTINGS.most_slabs):
            slab = int(np.searchsorted(times, time)) - 1
            self._take(Step(Op.HALVE, self.chain.number(k, slab), value=time))
        return is_new

    def _wanted(self, lasts: list[int]) -> list[tuple[int, int]]:
        """The knots and states to bound. Neighbours have similar solutions."""
        chain, size = self.chain, len(self.unit)
        wanted = [(last, state) for state in range(size) for last in lasts]
        wanted += [(0, state) for state in chain.joint.cyclic]
        for k, (judge, corridor) in enumerate(zip(chain.judges[0], chain.corridors, strict=True)):
            bent = sorted({*judge.relaxation.flow.structure.bent} - {0})
            knots = range(chain.number(k, 0), chain.number(k, len(corridor.times) - 1))
            wanted += [(knot, state) for state, knot in itertools.product(bent, knots)]
        return wanted

    def _ends(self, number: int, state: int) -> np.ndarray:
        k, knot = self.chain.place(number)
        return self.chain.corridors[k].knots[:, knot, state]

    def _widths(self, wanted: list[tuple[int, int]]) -> np.ndarray:
        return np.array([np.diff(self._ends(*place))[0] for place in wanted])

    def _split(self, k: int, step: Step) -> bool:
        self._take(step._replace(knot=self.chain.number(k, step.knot)))
        self.children = [Linked(chain, self.unit) for chain in self.chain.children]
        for child in self.children:
            child._take(Step(Op.SETTLE))
        return True

    def _claim(self, program: Program, knot: int, state: int, side: int, dual: np.ndarray) -> None:
        with np.errstate(over="ignore"):
            dual, sign = dual.astype(np.float32), 2 * side - 1
        bound = self.chain.proved(knot, state, side, dual)
        if np.isfinite(bound):
            bound += sign * (SAFE * self.unit[state] + 1e-13 * abs(bound))
        known = self.chain.least if knot == WHOLE else self._ends(knot, state)[side]
        if sign * (bound - known) < 0:
            self._take(Step(Op.BOUND, knot, state, side, bound, dual))
            if knot != WHOLE and not self.chain.is_closed:
                program.restrict(knot, state, self._ends(knot, state))

    def _take(self, step: Step) -> None:
        if not self.chain.take(step):
            raise RefusedError(f"the checker refused a step of the kind {step.op.name}")


def _work(program: Program) -> float:
    work, program.work = program.work, 0.0
    return work / SETTINGS.work_per_second
