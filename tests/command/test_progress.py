import io
import sys
import time

import pytest

from mintime_jax.command import progress
from mintime_jax.result.records import Record


def record(lower):
    return Record("cuts", 0.0, 3, 10, 1.0, 0.0, lower, 2.0, method="ladder")


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_pipe_gets_a_line_when_a_bound_moves_and_when_none_does(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    monkeypatch.setattr(progress, "_TICK", 0.01)
    monkeypatch.setattr(progress, "_SILENCE", float("inf"))
    with progress.showing_progress(is_wanted=True, may_animate=True) as shown:
        for lower in (1.0, 1.0, 1.5):
            shown.note(record(lower))
        lines = [line.split("  ")[1:3] for line in stream.getvalue().splitlines()]
        assert lines == [["1 <= T <= 2", "gap 50%"], ["1.5 <= T <= 2", "gap 25%"]]
        monkeypatch.setattr(progress, "_SILENCE", 0.02)
        wait_for(lambda: stream.getvalue().count("1.5 <= T") > 3)
    assert "\x1b" not in stream.getvalue()


def test_a_terminals_clock_runs_between_records(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", stream := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    with progress.showing_progress(is_wanted=True, may_animate=True) as shown:
        shown.note(record(1.0))
        wait_for(lambda: any(f" {k} s  1 <= T" in stream.getvalue() for k in range(1, 60)))


@pytest.mark.parametrize("is_wanted", [True, False])
def test_a_closed_pipe_ends_nothing(is_wanted, monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            attempts.append(text)
            raise BrokenPipeError

    attempts = []
    monkeypatch.setattr(sys, "stderr", Closed())
    with progress.showing_progress(is_wanted=is_wanted, may_animate=True) as shown:
        shown.note(record(1.0))
    assert bool(attempts) == is_wanted
