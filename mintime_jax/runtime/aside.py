"""Calls into HiGHS, made from a thread of their own.

HiGHS keeps one scheduler for each thread, sized by the first run there, and refuses any later run
that asks for another size. In the user's thread, their runs and ours would break each other.
"""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

_helper: contextvars.ContextVar[ThreadPoolExecutor | None]
_helper = contextvars.ContextVar("helper", default=None)
_thread = threading.local()


def own_thread() -> None:
    """Say that the package made this thread, so that HiGHS may run in it."""
    _thread.is_own = True


@contextlib.contextmanager
def helper_thread() -> Iterator[ThreadPoolExecutor]:
    """One for all the calls within. It starts with the first, and has ended afterwards."""
    with ThreadPoolExecutor(1, "mintime HiGHS") as helper:
        token = _helper.set(helper)
        try:
            yield helper
        finally:
            _helper.reset(token)


def aside(call: Callable[[], Result]) -> Result:
    if getattr(_thread, "is_own", False):
        return call()
    if (helper := _helper.get()) is not None:
        return helper.submit(call).result()
    with helper_thread() as helper:
        return helper.submit(call).result()
