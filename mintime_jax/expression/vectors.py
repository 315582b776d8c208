"""Nodes whose value is a vector. They occur only inside a `Network`.

Every elementwise operation takes them, and a scalar among its arguments is repeated.

| Operation | Meaning |
| --- | --- |
| `vector` | known numbers, the column `data` |
| `stack` | the vector of its scalar arguments |
| `matrix` | the known matrix `data` times its argument |
| `entry` | one number of its argument; `data` is the place and the length |
"""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arithmetic.backend import Array
from .node import ZERO, Node, apply, constant

OPERATIONS = ("vector", "stack", "matrix", "entry")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Weights:
    """A finite matrix, compared by content."""

    array: np.ndarray

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.array.tobytes()).hexdigest() + str(self.array.shape)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Weights) and self.digest == other.digest

    def __repr__(self) -> str:
        return self.digest


def vector_of(items: Sequence[Any] | np.ndarray) -> Node:
    """Of nodes, or of an array of numbers."""
    if isinstance(items, np.ndarray) and items.dtype != object:
        is_even = np.all(items == items[0])
        column = Weights(items.astype(float)[:, None])
        return constant(items[0]) if is_even else apply("vector", data=column)
    first = items[0]
    if all(item is first for item in items):
        return first
    is_whole = all(
        item.op == "entry" and item.args == first.args and item.data == (i, len(items))
        for i, item in enumerate(items)
    )
    return first.args[0] if is_whole else apply("stack", *items)


def entries(vector: Node, length: int) -> list[Node]:
    return [linear("entry", [vector], (i, length)) for i in range(length)]


def linear(op: str, args: Sequence[Node], data: Any) -> Node:
    return ZERO if all(arg is ZERO for arg in args) else apply(op, *args, data=data)


def moved(xp: Any, op: str, args: Sequence[Array], data: Any, shape: tuple[int, ...]) -> Array:
    """`stack` or `entry`, on arrays in which a scalar has this `shape`."""
    if op == "stack":
        return xp.stack([xp.broadcast_to(arg, shape) for arg in args])
    return xp.broadcast_to(args[0], (data[1], *shape))[data[0]]
