"""Running one measurement in a process of its own, so that it starts cold and owns its memory."""

import importlib
import json
import math
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

Row = dict[str, Any]

REPEATS = 9  # of a pair of runs whose ratio matters; a machine's speed drifts


def whole_process(
    words: list[str],
    environment: dict[str, str] | None = None,
    cores: Sequence[int] = (),
    seconds: float = math.inf,
) -> Row:
    """The JSON object that Python prints last when run with `words`, with its time and memory.

    After so many `seconds` it is ended.
    """
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    bound = ["taskset", "-c", ",".join(map(str, cores))] if cores else []
    began = time.perf_counter()
    process = subprocess.Popen(
        [*bound, sys.executable, *words],
        stdout=subprocess.PIPE,
        cwd=Path(__file__).parents[1],
        env=inherited | (environment or {}),
    )
    assert process.stdout is not None
    limit = threading.Timer(min(seconds, threading.TIMEOUT_MAX), process.kill)
    limit.daemon = True
    limit.start()
    lines = [line for line in process.stdout.read().splitlines() if line.startswith(b"{")]
    limit.cancel()
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    row = json.loads(lines[-1]) if lines else {"failed with code": process.returncode}
    kilobytes = usage.ru_maxrss / (1024 if sys.platform == "darwin" else 1)
    return row | {"process s": time.perf_counter() - began, "peak GB": kilobytes / 1e6}


def fresh(
    function: Callable[..., Row],
    *arguments: Any,
    cores: int = 0,
    first_core: int = 0,
    environment: dict[str, str] | None = None,
    seconds: float = math.inf,
) -> Row:
    """With `cores`, the process is bound to so many, which takes Linux."""
    words = ["-m", __name__, function.__module__, function.__name__, json.dumps(arguments)]
    own = sorted(os.sched_getaffinity(0))[first_core : first_core + cores] if cores else ()
    return whole_process(words, environment, own, seconds)


def by_median_ratio(rows: list[Row]) -> Row:
    """The row with the median "ratio", and the range of all of them."""
    rows = sorted(rows, key=lambda row: row["ratio"])
    return rows[len(rows) // 2] | {"range": f"{rows[0]['ratio']:.2f} to {rows[-1]['ratio']:.2f}"}


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(), time.perf_counter() - began


if __name__ == "__main__":
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # as the command does
    module, name, arguments = sys.argv[1:]
    result = getattr(importlib.import_module(module), name)(*json.loads(arguments))
    print("\n" + json.dumps(result), flush=True)
