"""The two ends of a bracket, and what happens when they cross.

    certificate.lower_bound <= minimal time <= the path's duration

A replayed path may beat the exact optimum by its tolerance. By any more, one end is wrong.
"""

import dataclasses
import math

from ..model.model import Model
from ..runtime.clock import Clock
from .certificate import Certificate, prove_again
from .path.replay import POINT_TOLERANCE, Replay, replay_again

_MOST_OVERLAP = 10 * POINT_TOLERANCE  # relative; the last stretch into a target may be slow


def are_crossed(lower: float, upper: float) -> bool:
    return lower > upper * (1 + _MOST_OVERLAP)


@dataclasses.dataclass(frozen=True)
class Bracket:
    path: Replay | None = None
    certificate: Certificate | None = None
    dispute: str = ""  # what happened, if the two ends ever crossed

    @property
    def upper_bound(self) -> float:
        return math.inf if self.path is None else self.path.time

    @property
    def lower_bound(self) -> float:
        return min(self._proved, self.upper_bound)

    @property
    def _proved(self) -> float:
        return 0.0 if self.certificate is None else self.certificate.lower_bound

    def narrowed(
        self, model: Model, path: Replay | None, certificate: Certificate | None, clock: Clock
    ) -> "Bracket":
        """With the better path and the better certificate. The latter must have been checked."""
        new = self
        if path is not None and path.ok and path.time < self.upper_bound:
            new = dataclasses.replace(new, path=path)
        if certificate is not None and certificate.lower_bound > self._proved:
            new = dataclasses.replace(new, certificate=certificate)
        return new._sifted(model, clock) if are_crossed(new._proved, new.upper_bound) else new

    def _sifted(self, model: Model, clock: Clock) -> "Bracket":
        """Check both ends again, the path more strictly, and keep only what then stands."""
        assert self.path is not None and self.certificate is not None
        path_stands = replay_again(model, self.path.trajectory, strictly=True).ok
        bound, fault = prove_again(model, self.certificate, "taylor", clock)
        proof_stands = not fault and bound >= self._proved
        outcome = {
            (True, False): "the proof did not hold, so only the path is reported",
            (False, True): "the path did not hold, so only the proof is reported",
            (False, False): "neither held, so neither is reported",
            (True, True): "both held, though one must be wrong, so neither is reported",
        }[path_stands, proof_stands]
        return Bracket(
            self.path if path_stands and not proof_stands else None,
            self.certificate if proof_stands and not path_stands else None,
            f"A proof gave {self._proved:.7g}, but a path took {self.upper_bound:.7g}. "
            f"When both were checked again, {outcome}.",
        )
