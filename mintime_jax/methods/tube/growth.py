"""A tree that grows by rounds, always on the branch whose paths may arrive soonest.

A round depends on nothing but its branch. So spare cores do the later ones early, and each is
joined to the tree only when its turn has come. The tree is the same on any number of cores.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...certify.tube.proof import Op, Step, depth_first
from ...runtime.clock import Clock
from ...runtime.parallel.team import Job
from ...runtime.parallel.work import Lookahead
from .limb import Limb
from .settings import SETTINGS


class Leaf(NamedTuple):
    limb: Limb[Any]
    job: "Job[Round] | None"  # its next round, unless it is closed or stuck
    cost: float  # the effort of the round before


class Round(NamedTuple):
    limb: Limb[Any]
    leaves: list[Leaf]
    effort: float


class Growth:
    def __init__(self, root: Limb[Any], clock: Clock) -> None:
        """`root` may be a whole tree, from a checkpoint."""
        self.root, self._ahead = root, Lookahead(clock)
        ends = [root.on(proof) for proof in depth_first(root.proof) if not proof.children]
        for end in ends if root.proof.steps or root.proof.children else ():
            end.take(Step(Op.SETTLE))
        self._leaves = self._opened(ends, 0.0)
        self._numbers = sum(len(step.dual) for step in self.steps)
        self.guide: Limb[Any] | None = None  # the last with a relaxed path, and so with a costate

    @property
    def steps(self) -> tuple[Step, ...]:
        return tuple(self.root.proof.all_steps())

    @property
    def earliest(self) -> float:
        return self._soonest.limb.proof.earliest

    @property
    def cost(self) -> float:
        """A guess at the next round's effort."""
        return self._soonest.cost

    @property
    def has_ended(self) -> bool:
        """Whether all branches are closed, the soonest is stuck, or a file could hold no more."""
        return self._soonest.job is None or self._numbers > SETTINGS.most_dual_numbers

    def advance(self, goal: float) -> float:
        """Join about one step's worth of rounds, unless the bound gets to `goal`. The effort."""
        effort = 0.0
        while effort < SETTINGS.effort_per_step and self.earliest < goal and not self.has_ended:
            leaf = self._soonest
            assert leaf.job is not None
            if self._ahead.clock.expired() or (done := self._ahead.result(leaf.job)) is None:
                break
            leaf.limb.proof.go_on_as(done.limb.proof)
            place = next(k for k, other in enumerate(self._leaves) if other is leaf)
            self._leaves[place : place + 1] = done.leaves
            self._numbers += sum(len(step.dual) for step in done.limb.proof.steps)
            self.guide = self.guide if done.limb.relaxed is None else done.limb
            effort += done.effort
        if self.has_ended:
            self.abandon()
        return effort

    def abandon(self) -> None:
        self._ahead.drop()

    @property
    def _soonest(self) -> Leaf:
        return min(self._leaves, key=lambda leaf: leaf.limb.proof.earliest)

    def _opened(self, limbs: Sequence[Limb[Any]], cost: float) -> list[Leaf]:
        def next_round(limb: Limb[Any]) -> Job[Round]:
            return self._ahead.submit(functools.partial(self._round, limb), limb.proof.earliest)

        return [
            Leaf(limb, None if limb.proof.is_closed else next_round(limb), cost) for limb in limbs
        ]

    def _round(self, before: Limb[Any], clock: Clock) -> Round:
        """It may run in any thread, and changes nothing that the tree holds."""
        limb = before.on(before.proof.continued())
        effort = limb.round(clock) + SETTINGS.effort_per_round
        is_settled = limb.proof.is_closed or limb.left <= SETTINGS.stalled or clock.expired()
        if not (is_settled or limb.move_on()):
            return Round(limb, [Leaf(limb, None, effort)], effort)
        ends = [limb.on(child) for child in limb.proof.children] or [limb]
        return Round(limb, self._opened(ends, effort), effort)
