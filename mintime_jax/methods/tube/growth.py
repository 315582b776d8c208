"""A tree that grows by rounds, always on the branch whose paths may arrive soonest.

A round depends on nothing but its branch. So spare cores do the later ones early, and each is
joined to the tree only when its turn has come. The tree is the same on any number of cores.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...certify.tube.proof import Op, Step, depth_first
from ...runtime.clock import Clock
from ...runtime.parallel.team import Job
from ...runtime.parallel.work import Lookahead, elsewhere
from .limb import Limb
from .programs import Aim, runs_of, tightened
from .settings import SETTINGS

Run = Job[tuple[list[tuple[Aim, np.ndarray]], float]]  # its dual vectors, and its effort


class Leaf(NamedTuple):
    limb: Limb[Any]
    job: "Job[Grown] | None"  # it opens the next round or closes this; none if closed or stuck
    # Within a round, those whose turn is still to come.
    runs: tuple[Run, ...] | None = None
    checks: tuple[Job[Limb[Any]], ...] = ()


class Grown(NamedTuple):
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
        self._leaves = self._with_jobs(ends)
        self._numbers = sum(len(step.dual) for step in self.steps)
        self.effort = 0.0
        self.guide: Limb[Any] | None = None  # the last with a relaxed path, and so with a costate

    @property
    def steps(self) -> tuple[Step, ...]:
        return tuple(self.root.proof.all_steps())

    @property
    def earliest(self) -> float:
        return min(leaf.limb.proof.earliest for leaf in self._leaves)

    @property
    def has_ended(self) -> bool:
        """Whether all branches are closed, the soonest is stuck, or a file could hold no more."""
        return self._next.job is None or self._numbers > SETTINGS.most_dual_numbers

    def advance(self, goal: float) -> float:
        """Join about one step's worth of work, unless the bound gets to `goal`. The effort."""
        effort = 0.0
        while effort < SETTINGS.effort_per_step and self.earliest < goal and not self.has_ended:
            if self._ahead.clock.expired() or (more := self._join(self._next)) is None:
                break
            effort += more
        if self.has_ended:
            self.abandon()
        self.effort += effort
        return effort

    def abandon(self) -> None:
        self._ahead.drop()

    @property
    def _next(self) -> Leaf:
        """A round that has begun is finished first, as it holds large hulls."""
        return min(self._leaves, key=lambda leaf: (leaf.runs is None, leaf.limb.proof.earliest))

    def _join(self, leaf: Leaf) -> float | None:
        place = next(k for k, other in enumerate(self._leaves) if other is leaf)
        if leaf.runs:
            if (found := self._ahead.result(leaf.runs[0])) is None:
                return None
            self._leaves[place] = leaf._replace(runs=leaf.runs[1:])
            return found[1]
        if any(self._ahead.result(check) is None for check in leaf.checks):
            return None
        assert leaf.job is not None
        if (grown := self._ahead.result(leaf.job)) is None:
            return None
        leaf.limb.proof.go_on_as(grown.limb.proof)
        self._leaves[place : place + 1] = grown.leaves
        self._numbers += sum(len(step.dual) for step in grown.limb.proof.steps)
        self.guide = self.guide if grown.limb.relaxed is None else grown.limb
        return grown.effort

    # The rest may run in any thread, and changes nothing that the tree holds.

    def _with_jobs(self, limbs: Sequence[Limb[Any]]) -> list[Leaf]:
        def opening(limb: Limb[Any]) -> Job[Grown]:
            return self._ahead.submit(functools.partial(self._open, limb), limb.proof.earliest)

        return [Leaf(limb, None if limb.proof.is_closed else opening(limb)) for limb in limbs]

    def _open(self, before: Limb[Any], clock: Clock) -> Grown:
        limb = before.on(before.proof.continued())
        first, aims = limb.open_round(clock)
        effort = SETTINGS.effort_per_round + (first.effort if first else 0.0)
        if first is None or limb.proof.is_closed:
            limb.take(Step(Op.SETTLE))  # this frees its hulls
            return Grown(limb, [Leaf(limb, None)], effort)
        rank = before.proof.earliest - self.root.unit[0]  # before any round that has not begun
        calls = (functools.partial(elsewhere, tightened, *run) for run in runs_of(first, aims))
        runs = tuple(self._ahead.submit(call, rank) for call in calls)
        # Each check builds on the one before. They occupy a core that finds no run left.
        rest, checks = limb.continued(), list[Job[Limb[Any]]]()
        for run in runs:
            check = functools.partial(_check, rest, run)
            checks.append(self._ahead.submit(check, rank, after=[run, *checks[-1:]]))
        closing = self._ahead.submit(functools.partial(self._close, rest), rank, after=checks[-1:])
        return Grown(limb, [Leaf(limb, closing, runs, tuple(checks))], effort)

    def _close(self, limb: Limb[Any], clock: Clock) -> Grown:
        if not (limb.close_round() or clock.expired() or limb.move_on()):
            return Grown(limb, [Leaf(limb, None)], 0.0)
        ends = [limb.on(child) for child in limb.proof.children] or [limb]
        return Grown(limb, self._with_jobs(ends), 0.0)


def _check(limb: Limb[Any], run: Run, _: Clock) -> Limb[Any]:
    limb.claim_all(run.future.result()[0])
    return limb
