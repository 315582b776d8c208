"""Bounds on the terms of a linear form that are not linear."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..expression.calculus import variables
from ..expression.enclosure import Enclosure
from ..expression.node import Node

_SHARES = np.linspace(0, 1, 17)


class Terms:
    """One that reads a single variable is bounded on pieces of its range. That is far tighter if it
    reads it twice, as `x / (1 + x**2)` does.
    """

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.enclosure = Enclosure(nodes)
        self.is_single = np.array([len(variables([node])) == 1 for node in nodes], bool)

    def __call__(
        self, boxes: Float[np.ndarray, "2 variables count"]
    ) -> Float[np.ndarray, "2 terms count"]:
        lower, upper = boxes[..., None]
        with np.errstate(invalid="ignore", over="ignore"):
            cuts = np.clip(lower + _SHARES[1:-1] * (upper - lower), lower, upper)
            cuts = np.where(np.isfinite(upper - lower), cuts, np.clip(0, lower, upper))
        found = self.enclosure(np.dstack([lower, lower, cuts]), np.dstack([upper, cuts, upper]))
        least = np.where(
            self.is_single[:, None], found.lower[..., 1:].min(axis=2), found.lower[..., 0]
        )
        most = np.where(
            self.is_single[:, None], found.upper[..., 1:].max(axis=2), found.upper[..., 0]
        )
        return np.stack([least, most])
