"""A path as one cubic for each held control, given by its values at Radau's nodes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .rollout import Plan

NODES = np.array([0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))


class Motion(NamedTuple):
    """Periodic states are unwrapped. An interval begins where the last one ends."""

    nodes: Float[np.ndarray, "intervals 4 1+n"]
    controls: Float[np.ndarray, "intervals m"]

    @property
    def durations(self) -> np.ndarray:
        return np.maximum(self.nodes[:, -1, 0] - self.nodes[:, 0, 0], 0)

    @property
    def time(self) -> float:
        return float(self.nodes[-1, -1, 0])

    @property
    def plan(self) -> Plan:
        return Plan(self.durations, self.controls)

    @classmethod
    def through(cls, points: np.ndarray, ts: np.ndarray, us: np.ndarray) -> "Motion":
        """On the intervals between `ts`, along a path given by its columns `(t, x)`."""
        times = ts[:-1, None] + np.diff(ts)[:, None] * NODES
        return cls(np.stack([np.interp(times, points[0], row) for row in points], axis=2), us)

    def at(self, intervals: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The cubics of these intervals, at a row of shares of each."""
        return shares[..., None] ** np.arange(4) @ TO_POWERS @ self.nodes[intervals]
