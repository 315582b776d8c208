"""What a command shows while it works: a live line on a terminal, and plain lines in a pipe."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

from ..result.records import Record, relative_gap

_DOING = {"search": "a path", "cuts": "cutting planes", "proof": "a proof"}
_TICK = 0.5  # seconds
_SILENCE = 10.0  # seconds, at most, between two plain lines


class Progress:
    """A step can take minutes, so a thread of its own keeps the clock going."""

    def __init__(self, show: Callable[[str], object], *, is_live: bool) -> None:
        self._show, self._is_live, self._lock = show, is_live, threading.Lock()
        self._began = self._shown_at = time.monotonic()
        self._bracket, self._doing = "", "starting"

    def doing(self, text: str) -> None:
        self._doing = text
        self.tick()

    def note(self, record: Record) -> None:
        """The solver's callback."""
        gap = 100 * relative_gap(record.lower_bound, record.upper_bound)
        bracket = f"{record.lower_bound:.6g} <= T <= {record.upper_bound:.6g}  gap {gap:.3g}%  "
        basis = f", degree {record.degree}" if record.method == "ladder" else ""
        has_moved, self._bracket = bracket != self._bracket, bracket
        self._doing = f"{record.method}: {_DOING[record.stage]}{basis}"
        self.tick(is_news=has_moved)

    def tick(self, *, is_news: bool = False) -> None:
        with self._lock, contextlib.suppress(OSError):  # a closed pipe must not end the solve
            if self._is_live or is_news or time.monotonic() > self._shown_at + _SILENCE:
                self._shown_at = time.monotonic()
                self._show(f"{self._shown_at - self._began:.0f} s  {self._bracket}{self._doing}")


@contextlib.contextmanager
def showing_progress(*, is_wanted: bool, may_animate: bool) -> Iterator[Progress]:
    """On standard error."""
    with contextlib.ExitStack() as stack:
        if not is_wanted or (sys.stderr.isatty() and not may_animate):
            progress = Progress(lambda line: None, is_live=False)
        elif sys.stderr.isatty():
            from rich.console import Console

            status = stack.enter_context(Console(stderr=True, highlight=False).status(""))
            progress = Progress(status.update, is_live=True)
        else:
            progress = Progress(
                lambda line: print(line, file=sys.stderr, flush=True), is_live=False
            )
        has_ended = threading.Event()

        def keep_ticking() -> None:
            while not has_ended.wait(_TICK):
                progress.tick()

        thread = threading.Thread(target=keep_ticking, name="mintime progress")
        thread.start()
        stack.callback(thread.join)
        stack.callback(has_ended.set)
        yield progress
