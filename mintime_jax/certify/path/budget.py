"""What one proof of a path may spend. It is counted, so that the outcome repeats."""

import dataclasses

import numpy as np

from ...runtime.clock import Clock

_OVERHEAD = 1000  # columns that cost as much as the calls of one operation do


class NoEnclosureError(Exception):
    """Its message completes the sentence "The path is only checked, as ..."."""

    def __init__(self, reason: str, doubtful: np.ndarray | None = None) -> None:
        super().__init__(reason)
        self.doubtful = doubtful  # the times at which it failed, if it knows them


TOO_DEAR = "enclosing it would take too long"


@dataclasses.dataclass
class Budget:
    left: float  # operations on Taylor models, each for one piece; about ten million a second
    clock: Clock

    def spend(self, operations: float, columns: int) -> None:
        """Call it before the work."""
        self.left -= operations * (columns + _OVERHEAD)
        if self.left < 0 or self.clock.expired():
            raise NoEnclosureError(TOO_DEAR)
