"""A function of a few numbers that a formula calls as a whole, such as a network or a root."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arithmetic.backend import Array
from ..arithmetic.interval import Interval
from .node import Node, apply, operations, ordered


class Callee(abc.ABC):
    """It is continuous wherever it is defined. Its inputs and outputs lie along the first axis."""

    size: int  # of its output
    operations: int  # scalar ones, in one evaluation
    work: int  # of its Taylor models, in operations on those
    may_be_special: bool  # NaN or infinite, for finite inputs
    digest: str

    @abc.abstractmethod
    def values(self, xp: Any, inputs: Array) -> Array:
        """For `inputs` of shape `(inputs, points)`."""

    @abc.abstractmethod
    def intervals(self, inputs: Interval) -> Interval: ...

    @abc.abstractmethod
    def models(self, inputs: np.ndarray, dimension: int) -> np.ndarray:
        """Packed Taylor models, from those of shape `(inputs, rows, boxes)`."""

    @abc.abstractmethod
    def partials(self, args: Sequence[Node]) -> np.ndarray:
        """The Jacobian's expressions, by output and input."""

    @abc.abstractmethod
    def inlined(self, args: Sequence[Node]) -> list[Node]:
        """Its outputs in scalar operations, or `UnsupportedError`."""

    def __call__(self, *args: Node) -> list[Node]:
        return [apply("call", *args, data=(self, i)) for i in range(self.size)]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callee) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.digest})"


Call = tuple[Callee, tuple[Node, ...]]


def work_of(outputs: Sequence[Node]) -> int:
    """About the operations on Taylor models that they take."""
    return operations(outputs) + sum(own.work - own.operations for own, _ in calls_in(outputs))


def calls_in(outputs: Sequence[Node]) -> list[Call]:
    """Inner ones first."""
    return [*dict.fromkeys((n.data[0], n.args) for n in ordered(outputs) if n.op == "call")]
