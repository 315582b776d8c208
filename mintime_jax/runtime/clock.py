"""The time limit. It only ever ends work, so that a run that it spares is reproducible."""

import dataclasses
import math
import time
from collections.abc import Callable

from .devices import any_process
from .interrupts import raise_pending

_GRACE = 1.0  # seconds


@dataclasses.dataclass(frozen=True)
class Clock:
    started: float
    deadline: float
    should_stop: Callable[[], bool] | None = None
    is_shared: bool = True  # then all processes read it together
    end: float = math.inf  # the whole call's deadline, of which this clock may have a share

    @classmethod
    def alone(cls) -> "Clock":
        """It never runs out, and asks no other process."""
        return cls(time.monotonic(), math.inf, is_shared=False)

    @classmethod
    def start(cls, seconds: float, should_stop: Callable[[], bool] | None = None) -> "Clock":
        now = time.monotonic()
        return cls(now, now + seconds, should_stop, end=now + seconds)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def remaining(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)

    def share(self, fraction: float) -> "Clock":
        """A clock that runs out after this fraction of the time left."""
        return dataclasses.replace(self, deadline=time.monotonic() + fraction * self.remaining)

    def with_grace(self) -> "Clock":
        """For a nearly finished path. It runs out with the whole call's grace."""
        return dataclasses.replace(self, deadline=self.end + _GRACE, should_stop=None)

    def unshared(self) -> "Clock":
        """For work in which the processes may not look at it equally often."""
        return dataclasses.replace(self, is_shared=False)

    def stopped(self) -> bool:
        return self._anywhere(self.should_stop is not None and self.should_stop())

    def expired(self) -> bool:
        raise_pending()
        return self._anywhere(self.remaining == 0) or self.stopped()

    def is_overdue(self) -> bool:
        """Whether even a nearly finished path has had its grace."""
        return self._anywhere(time.monotonic() > self.end + _GRACE)

    def _anywhere(self, flag: bool) -> bool:
        return any_process(flag) if self.is_shared else flag
