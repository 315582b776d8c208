"""A card beside its machine's own CPU, in parts of under eight minutes, the most telling first.

To add a kernel, give `kernels_table` a line for a function that returns its seconds.
"""

import contextlib
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from mintime_jax.runtime.devices import FORCED

from . import gallery, kernels, planner, speed, splines, squares, traffic
from .harness import Row, fresh

_PART = 450.0  # seconds
_ON_THE_CPU = {"JAX_PLATFORMS": "cpu", FORCED: "0"}


class _Part:
    """A measurement gets half of the time that is left, so one that hangs costs only its row."""

    def __init__(self) -> None:
        self.deadline = time.monotonic() + _PART

    def run(self, function: Callable[..., Row], *arguments: Any, **options: Any) -> Row:
        seconds = (self.deadline - time.monotonic()) / 2
        return fresh(function, *arguments, seconds=seconds, **options)

    def compared(self, work: str, key: str, function: Callable[..., Row], *arguments: Any) -> Row:
        here, there = (self.run(function, *arguments, environment=e) for e in (None, _ON_THE_CPU))
        row = {"work": work, "device s": here.get(key), "CPU s": there.get(key)}
        if key not in here or key not in there:
            return row | {"remark": "it failed, or ran out of time; please send what it printed"}
        row["speed-up"] = there[key] / here[key]
        if "gap %" in here:
            brackets = (f"[{own['lower']:.7g}, {own['upper']:.7g}]" for own in (here, there))
            row["remark"] = " against ".join(brackets)
        return row

    def solved(self, name: str, gap: float) -> Row:
        options = {"gap": gap, "time_limit": 120}
        return self.compared(f"{name} to {gap:.1%}, cold", "solve s", gallery.solve, name, options)


def paper_table() -> Iterator[Row]:
    part, words = _Part(), [sys.executable, "-m", "mintime_jax", "devices", "--json"]
    listed = b""
    with contextlib.suppress(subprocess.TimeoutExpired):
        listed = subprocess.run(words, stdout=subprocess.PIPE, timeout=60, check=False).stdout
    if not listed:
        yield {"work": "mintime devices", "remark": "it failed; please send what it printed"}
    for device in json.loads(listed or "[]"):
        rates = ", ".join(f"float{k} {device[f'float{k}_gflops']:.0f} GFLOP/s" for k in (64, 32))
        verdict = "fit" if device["is_fit"] else f"NOT fit: {', '.join(device['faults'])}"
        yield {"work": f"{device['device']}, {device['kind']}", "remark": f"{verdict}; {rates}"}
    for name in traffic.PAPER:
        yield part.solved(name, 1e-3)


def kernels_table() -> Iterator[Row]:
    part, oracle = _Part(), (kernels.oracle_rate, "brockett6", 4, 2**24)
    yield part.compared("the certifier, a million boxes", "s", kernels.certifier_rate, "brockett6")
    yield part.compared("the oracle, float64", "s", *oracle, "float64")
    yield part.compared("the oracle, float32", "s", *oracle, "float32")
    yield part.compared("a step of the squares", "s", squares.one_step, "satellite")


def solves_table() -> Iterator[Row]:
    """One for each method that has large kernels; and one that has none, and should not lose."""
    part = _Part()
    for name in ("satellite", "cart-pole", "brockett6-twist"):
        yield part.solved(name, gallery.REQUESTS[name][0])


def batch_table() -> Iterator[Row]:
    yield _Part().compared("32 starts, for each", "batch, s per start", speed.batch, 32)


def planner_table() -> Iterator[Row]:
    """A CPU takes the rows in turn on one core, so a small batch tells its rate."""
    part = _Part()
    for name in ("dubins", "quadrotor", "cart-pole"):
        here = part.run(planner.batch, name, 2**15)
        there = part.run(planner.batch, name, 2**9, 32, environment=_ON_THE_CPU)
        row = {
            "work": f"10,000 plans of {name}",
            "device s": here.get("s"),
            "CPU s": there.get("s"),
        }
        if "s" in here and "s" in there:
            row |= {"speed-up": there["s"] / here["s"], "converged %": here["converged %"]}
            row["to IPOPT"] = there["IPOPT s"] / here["s"]
        yield row


def splines_table() -> Iterator[Row]:
    """The last rounds are far beyond a CPU."""
    part = _Part()
    for name in ("acrobot", "pendulum", "dubins"):
        yield from part.run(splines.rounds, name, [0.6, 2, 8, 24]).get("rows", [{"problem": name}])


def proofs_table() -> Iterator[Row]:
    """With enough samples to send each to the card. The CPU then verifies the bracket."""
    part = _Part()
    for name in traffic.PAPER:
        yield part.run(traffic.solve, name, {"gap": 1e-3, "samples": 2**20})
