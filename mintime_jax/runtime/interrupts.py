"""Ctrl-C, and any other signal whose handler raises, must end a run even if a library swallows it.

CasADi catches what is raised while IPOPT runs, and Python drops what is raised in a finaliser. So
the exception is kept, and raised again at the next look at the clock.
"""

import contextlib
import dataclasses
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any


@dataclasses.dataclass
class _Signals(threading.local):
    """Handlers run in the main thread alone, so no other ever has anything pending."""

    pending: BaseException | None = None
    is_deferred: bool = False


_signals = _Signals()


def raise_pending() -> None:
    if _signals.pending is not None:
        raise _signals.pending


@contextlib.contextmanager
def remembered() -> Iterator[None]:
    """The user's handlers still run, and are put back afterwards."""
    is_main, ours = threading.current_thread() is threading.main_thread(), {}
    try:
        for number in signal.valid_signals() if is_main else ():
            if callable(handler := signal.getsignal(number)):
                ours[number] = functools.partial(_handle, handler)
                signal.signal(number, ours[number])
        yield
        raise_pending()
    finally:
        for number, wrapper in ours.items():
            theirs = wrapper.args[0]
            if signal.getsignal(number) is wrapper:
                signal.signal(number, theirs)
        _signals.pending = None


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Within it only `raise_pending` raises, so that foreign code is left in good order."""
    _signals.is_deferred = True
    try:
        yield
    finally:
        _signals.is_deferred = False
    raise_pending()


def _handle(handler: Callable[..., Any], *arguments: Any) -> None:
    try:
        handler(*arguments)
    except BaseException as error:
        _signals.pending = error
        if not _signals.is_deferred:
            raise
