"""What the branches of both kinds of tree share: a round's programs, and checking their answers."""

import abc
import itertools
from collections.abc import Sequence
from typing import Generic, Self, TypeVar

import numpy as np

from ...certify.stretches.joined import Chain
from ...certify.tube.proof import Cursor, Op, Step
from ...runtime.clock import Clock
from ...runtime.parallel.work import dispatched
from ...value.costate import RelaxedPath
from .losses import Losses
from .programs import Aim, Arrival, tightened
from .settings import SETTINGS

Proof = TypeVar("Proof", Cursor, Chain)

_SAFE = 1e-9  # of a state's unit: each claim gives this away, for another machine's rounding


class RefusedError(Exception):
    pass


class Limb(abc.ABC, Generic[Proof]):
    """One round of a branch. Every step that it records has passed the checker."""

    def __init__(self, proof: Proof, unit: np.ndarray) -> None:
        self.proof: Proof = proof
        self.unit = unit
        self.losses: list[Losses] = []
        self.relaxed: RelaxedPath | None = None
        self.left = 1.0  # the share of the boxes' width that the round left

    @abc.abstractmethod
    def round(self, clock: Clock) -> float:
        """Bound the arrival, and then tighten the boxes. It returns the effort."""

    @abc.abstractmethod
    def move_on(self) -> bool:
        """After a round that stalled, shorten slabs or split. False if neither would help."""

    @abc.abstractmethod
    def _known(self, knot: int, state: int, side: int) -> float:
        """The bound that a claim has to beat."""

    def on(self, proof: Proof) -> Self:
        return type(self)(proof, self.unit)

    def _tighten(self, first: Arrival, aims: Sequence[Aim], clock: Clock) -> float:
        """Neighbours in `aims` should have similar solutions."""
        seen, effort = np.stack([first.answer.knots] * 2), 0.0
        pieces = [
            (first.program, run, seen) for run in _runs([a for a in aims if not a.is_futile(seen)])
        ]
        for duals, work in dispatched(tightened, pieces, clock):
            effort += work
            for aim, dual in duals:
                self._claim(aim.knot, aim.state, aim.side, dual)
            if self.proof.is_closed:
                break
        return effort

    def _claim(self, knot: int, state: int, side: int, dual: np.ndarray) -> None:
        if self.proof.is_closed:
            return
        bound, sign = self.proof.proved(knot, state, side, dual), 2 * side - 1
        if np.isfinite(bound):
            bound += sign * (_SAFE * self.unit[state] + 1e-13 * abs(bound))
        if sign * (bound - self._known(knot, state, side)) < 0:
            self.take(Step(Op.BOUND, knot, state, side, bound, dual))

    def _split(self, step: Step) -> bool:
        self.take(step)
        for child in self.proof.children:
            self.on(child).take(Step(Op.SETTLE))
        return True

    def take(self, step: Step) -> None:
        if not self.proof.take(step):
            raise RefusedError(f"the checker refused a step of the kind {step.op.name}")


def _runs(aims: Sequence[Aim]) -> list[Sequence[Aim]]:
    """Each side of each state apart, unless it has few; and cut into equal parts if it has many."""
    groups: list[list[Aim]] = []
    for _, group in itertools.groupby(aims, lambda aim: (aim.state, aim.side)):
        if not groups or len(groups[-1]) >= SETTINGS.shortest_run:
            groups.append([])
        groups[-1] += group
    runs: list[Sequence[Aim]] = []
    for own in groups:
        length = -(-len(own) // -(-len(own) // SETTINGS.longest_run))
        runs += [own[first : first + length] for first in range(0, len(own), length)]
    return runs
