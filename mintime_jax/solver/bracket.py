"""The best results of a run so far: what a checkpoint holds, and a `Solution` is made from."""

import dataclasses
from collections.abc import Callable

from ..certify.band.proof import Certificate
from .ladder.proving import Candidate
from ..result.records import Record
from ..runtime.clock import Clock
from ..subsolution.cuts import Cuts
from ..subsolution.cutting_plane import Progress
from ..model.trajectory import Trajectory
from ..value.function import ValueFunction


@dataclasses.dataclass
class Bracket:
    clock: Clock
    on_record: Callable[[bool], None] = lambda moved: None  # told whether a bound has moved
    trajectory: Trajectory | None = None
    certificate: Certificate | None = None
    value: ValueFunction | None = None  # the certificate's, if there is one
    estimate: float = 0.0
    promise: float = 0.0  # the best bound that sampling suggests; never reported
    history: list[Record] = dataclasses.field(default_factory=list)
    earlier_seconds: float = 0.0
    remark: str = ""  # why nothing can be proved
    cut_short: bool = False  # by the time limit
    rung: int = 0  # of the ladder
    last_polynomial: int = 0  # the highest of its first rungs that was climbed
    borrowed: Trajectory | None = None  # from another start, so only a guess
    cuts: Cuts | None = None
    latest: ValueFunction | None = None  # the last level's, from which the next one starts

    @property
    def upper_bound(self) -> float:
        return float("inf") if self.trajectory is None else float(self.trajectory.ts[-1])

    @property
    def lower_bound(self) -> float:
        # A replayed path may beat the exact optimum by its tolerance. Lowering a bound is safe.
        proved = 0.0 if self.certificate is None else self.certificate.lower_bound
        return min(proved, self.upper_bound)

    @property
    def seconds(self) -> float:
        return self.earlier_seconds + self.clock.elapsed

    def borrow(self, other: "Bracket") -> None:
        """Begin where the run for another start ended. No bound carries over."""
        self.cuts, self.latest, self.rung = other.cuts, other.latest, other.last_polynomial
        self.borrowed = other.trajectory

    def consider(self, candidate: Candidate) -> None:
        if self.certificate is None and (self.value is None or candidate.promise >= self.promise):
            self.value, self.estimate = candidate.value, candidate.progress.estimate
        self.promise = max(self.promise, candidate.promise)

    def record(
        self,
        stage: str,
        degree: int | None = None,
        size: int = 0,
        progress: Progress | None = None,
        *,
        trajectory: Trajectory | None = None,
        certificate: Certificate | None = None,
    ) -> None:
        """Keep what is better, and note the iteration. Without `progress`, the last stands."""
        before = self.lower_bound, self.upper_bound
        if trajectory is not None and trajectory.ts[-1] < self.upper_bound:
            self.trajectory = trajectory
        if certificate is not None and certificate.lower_bound > self.lower_bound:
            self.certificate, self.value, self.estimate = (
                certificate,
                certificate.value,
                certificate.front,
            )
        last = self.history[-1] if self.history else Record(stage, 0.0, 0, 0, 0.0, 0.0, 0.0, 0.0)
        iterate = (last.degree, last.basis_size, last.estimate, last.violation)
        if progress is not None and degree is not None:
            iterate = (degree, size, progress.estimate, progress.violation)
        self.history.append(
            Record(stage, self.seconds, *iterate, self.lower_bound, self.upper_bound)
        )
        self.on_record(before != (self.lower_bound, self.upper_bound))
