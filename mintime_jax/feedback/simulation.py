"""Closed-loop runs, as users get them."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """Closed-loop runs, one per start. The leading axis is absent for a single start.

    Attributes:
        ts: The times common to all runs, shape `(k + 1,)`.
        xs: States, shape `(starts, k + 1, n)`. NaN once a run has ended.
        us: Controls, shape `(starts, k, m)`. NaN once a run has ended.
        arrival_times: When each run reached the target; `inf` if it did not.
        violation_times: When each run broke a constraint before arriving; `inf` if it did not.
    """

    ts: np.ndarray
    xs: np.ndarray
    us: np.ndarray
    arrival_times: np.ndarray
    violation_times: np.ndarray

    @property
    def share(self) -> float:
        """Of the runs that arrived."""
        return float(np.mean(self.arrival_times < np.inf))
