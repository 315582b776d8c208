"""The end that a strategy cannot miss, however seldom it looks at its own clock.

Every pass over a formula and every call of a kernel looks here. Once the time limit and its grace
are over, that raises, and the loop returns what it had before the step.
"""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_deadline = contextvars.ContextVar("deadline", default=math.inf)


class OverdueError(Exception):
    """Whatever was being computed is dropped."""


def look() -> None:
    if time.monotonic() > _deadline.get():
        raise OverdueError


def watched(items: Iterable[Item]) -> Iterator[Item]:
    for count, item in enumerate(items):
        if count % 32 == 0:
            look()
        yield item


@contextlib.contextmanager
def until(moment: float) -> Iterator[None]:
    """It also holds for the jobs that the team is given meanwhile."""
    token = _deadline.set(min(moment, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)
