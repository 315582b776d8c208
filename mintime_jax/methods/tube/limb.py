"""What the branches of both kinds of tree share: a round's programs, and checking their answers."""

import abc
import copy
from collections.abc import Iterable
from typing import Generic, Self, TypeVar

import numpy as np

from ...certify.stretches.joined import Chain
from ...certify.tube.proof import Cursor, Op, Step
from ...runtime.clock import Clock
from ...value.costate import RelaxedPath
from .losses import Losses
from .programs import Aim, Arrival

Proof = TypeVar("Proof", Cursor, Chain)

_SAFE = 1e-9  # of a state's unit: each claim gives this away, for another machine's rounding


class RefusedError(Exception):
    pass


class Limb(abc.ABC, Generic[Proof]):
    """A branch, during one round. Every step that it records has passed the checker."""

    def __init__(self, proof: Proof, unit: np.ndarray) -> None:
        self.proof: Proof = proof
        self.unit = unit
        self.losses: list[Losses] = []
        self.relaxed: RelaxedPath | None = None

    @abc.abstractmethod
    def open_round(self, clock: Clock) -> tuple[Arrival | None, list[Aim]]:
        """Bound the arrival, and say what to tighten. Neighbours have similar solutions."""

    @abc.abstractmethod
    def close_round(self) -> bool:
        """Settle what was claimed. Whether another such round is worth while."""

    @abc.abstractmethod
    def move_on(self) -> bool:
        """After a round that stalled, shorten slabs or split. False if neither would help."""

    @abc.abstractmethod
    def _known(self, knot: int, state: int, side: int) -> float:
        """The bound that a claim has to beat."""

    def on(self, proof: Proof) -> Self:
        return type(self)(proof, self.unit)

    def continued(self) -> Self:
        """A copy, whose further steps are not yet part of the tree."""
        other = copy.copy(self)
        other.proof = self.proof.continued()
        return other

    def claim_all(self, duals: Iterable[tuple[Aim, np.ndarray]]) -> None:
        for aim, dual in duals:
            self._claim(aim.knot, aim.state, aim.side, dual)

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
