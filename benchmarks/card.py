"""One table about a card: its test, and its kernels and whole solves beside the CPU's."""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

from . import gallery, kernels, speed, squares
from .harness import Row, fresh

# One for each method that has kernels; and one that has none, which should get no slower.
SOLVES = ("zermelo", "brockett6", "satellite", "cart-pole")
_ON_THE_CPU = {"JAX_PLATFORMS": "cpu"}


def _beside_the_cpu(work: str, key: str, function: Callable[..., Row], *arguments: Any) -> Row:
    here, there = (fresh(function, *arguments, environment=e) for e in (None, _ON_THE_CPU))
    row = {"work": work, "device s": here.get(key), "CPU s": there.get(key)}
    if key not in here or key not in there:
        return row | {"remark": "it failed; please send what it printed"}
    row["speed-up"] = there[key] / here[key]
    if "gap %" in here:
        brackets = (f"[{own['lower']:.7g}, {own['upper']:.7g}]" for own in (here, there))
        row["remark"] = " against ".join(brackets)
    return row


def table() -> Iterator[Row]:
    words = [sys.executable, "-m", "mintime_jax", "devices", "--json"]
    for device in json.loads(subprocess.run(words, stdout=subprocess.PIPE, check=False).stdout):
        rates = ", ".join(f"float{k} {device[f'float{k}_gflops']:.0f} GFLOP/s" for k in (64, 32))
        verdict = "fit" if device["is_fit"] else f"NOT fit: {', '.join(device['faults'])}"
        yield {"work": f"{device['device']}, {device['kind']}", "remark": f"{verdict}; {rates}"}
    for screening in ("float64", "float32"):
        arguments = "brockett6", 4, 2**24, screening
        yield _beside_the_cpu(f"the oracle, {screening}", "s", kernels.oracle_rate, *arguments)
    yield _beside_the_cpu("Taylor models", "kernel s", kernels.enclosures, "cart-pole", 2**18)
    yield _beside_the_cpu("a step of the squares", "s", squares.one_step, "satellite")
    for name in SOLVES:
        gap, time_limit = gallery.REQUESTS[name]
        options = {"gap": gap, "time_limit": time_limit}
        yield _beside_the_cpu(f"{name}, cold", "solve s", gallery.solve, name, options)
    yield _beside_the_cpu("32 starts, for each", "batch, s per start", speed.batch, 32)
