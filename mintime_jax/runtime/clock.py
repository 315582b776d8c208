"""The time limit. It only ever ends work, so that a run that it spares is reproducible."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

from .interrupts import raise_pending
from .portable import portable

_GRACE, _LATE = 1.0, 0.03  # seconds; and a share of the time limit


@dataclasses.dataclass(frozen=True)
class Clock:
    started: float
    deadline: float
    should_stop: Callable[[], bool] | None = None
    end: float = math.inf  # the whole call's deadline, of which this clock may have a share

    @classmethod
    def endless(cls) -> "Clock":
        return cls.start(math.inf)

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

    def stopped(self) -> bool:
        return self.should_stop is not None and bool(self.should_stop())

    def expired(self) -> bool:
        raise_pending()
        return self.remaining == 0 or self.stopped()

    def is_overdue(self) -> bool:
        """Whether even a nearly finished path has had its grace."""
        return time.monotonic() > self.end + _GRACE

    @property
    def last_moment(self) -> float:
        """After it, even such a path is given up."""
        return self.end + 2 * _GRACE + _LATE * (self.end - self.started)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the time that is left."""
        return _with_seconds, (0.0 if self.stopped() else self.remaining,)


@portable
def _with_seconds(seconds: float) -> Clock:
    return Clock.start(seconds)
