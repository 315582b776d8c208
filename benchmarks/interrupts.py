"""How long Ctrl-C takes to end `solve`, at twelve moments of a cold run."""

import signal
import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np

from .harness import Row

MOMENTS = 12
SECONDS = {"cart-pole": 14.0, "regatta": 9.0}  # over which the moments are spread
_PATIENCE = 20.0

_PROGRAM = """
import signal, sys, mintime_jax as mt
signal.signal(signal.SIGINT, signal.default_int_handler)
problem, solve = mt.problems.get(sys.argv[1]), mt.solve
print("begun", flush=True)
try:
    solve(problem, gap=1e-9, time_limit=float(sys.argv[2]))
except KeyboardInterrupt:
    print("interrupted", flush=True)
"""


def delay(name: str, moment: float) -> float:
    """Infinite if the signal was lost."""
    words = [sys.executable, "-c", _PROGRAM, name, str(moment + _PATIENCE)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        process.stdout.readline()
        time.sleep(moment)
        process.send_signal(signal.SIGINT)
        began, line = time.perf_counter(), process.stdout.readline()
        return time.perf_counter() - began if line == "interrupted\n" else np.inf


def table() -> Iterator[Row]:
    for name, seconds in SECONDS.items():
        delays = [delay(name, (k + 0.5) * seconds / MOMENTS) for k in range(MOMENTS)]
        yield {
            "problem": name,
            "lost": int(np.isinf(delays).sum()),
            "median s": float(np.median(delays)),
            "longest s": max(delays),
        }
