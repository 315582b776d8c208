"""What a solve sends to the cards and takes back, on the accelerator's code path.

These are counts, not times, so they can be taken on any machine.
"""

import collections
import contextlib
import os
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import mintime_jax as mt
from mintime_jax.certify.ladder import stack
from mintime_jax.runtime import devices
from mintime_jax.runtime.kernel import Kernel

from .gallery import REQUESTS
from .harness import Row, fresh

PAPER = ("zermelo", "regatta", "brockett6")
OTHERS = ("brockett6-twist", "f8", "drone", "satellite", "cart-pole")
_LARGE_CARD = 60 * 2**30  # bytes: the three quarters of 80 GiB that JAX would use


@contextlib.contextmanager
def counting() -> Iterator[collections.Counter[str]]:
    """Calls by the kernel's name; and "bytes sent", "bytes fetched", "boxes" and "slots"."""
    counts: collections.Counter[str] = collections.Counter()
    resident: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
    on_device, sent, fetched = Kernel.on_device, devices.sent, devices.fetched

    def size(tree: Any, *, is_resident: bool) -> int:
        leaves = [leaf for leaf in jax.tree.leaves(tree) if (id(leaf) in resident) == is_resident]
        return sum(np.asarray(leaf).nbytes for leaf in leaves)

    def kept(tree: Any) -> Any:
        resident.update({id(leaf): leaf for leaf in jax.tree.leaves(tree)})
        return tree

    def call(kernel: Kernel, *arguments: Any, **static: Any) -> Any:
        result = on_device(kernel, *arguments, **static)
        if kernel.device is None:
            return result
        counts.update({"calls": 1, kernel.function.__name__: 1})
        counts["bytes sent"] += size(arguments, is_resident=False)
        if isinstance(result, stack.Stack):
            counts.update(boxes=int(result.work), slots=int(result.turns) * static["batch"])
        return kept(result)

    def send(tree: Any, device: Any) -> Any:
        if device is None:
            return sent(tree, device)
        counts["bytes sent"] += size(tree, is_resident=False)
        return kept(sent(tree, device))

    def fetch(tree: Any) -> Any:
        counts["bytes fetched"] += size(tree, is_resident=True)
        return fetched(tree)

    with (
        mock.patch.object(Kernel, "on_device", call),
        mock.patch.multiple(devices, sent=send, fetched=fetch),
    ):
        yield counts


def solve(name: str, options: dict[str, Any], memory: int | None = None) -> Row:
    """`memory` is what a CPU that stands in for a card pretends to have."""
    problem = mt.problems.get(name)
    pretence = mock.patch.object(devices, "_STAND_IN_MEMORY", memory or devices._STAND_IN_MEMORY)
    with mock.patch.dict(os.environ, {devices.FORCED: "1"}), pretence, counting() as counts:
        solution = mt.solve(problem, **options)
    with tempfile.TemporaryDirectory() as folder:
        solution.save(path := Path(folder) / "solution.npz", feedback=False)
        verdict = fresh(verify, name, str(path), environment={"JAX_PLATFORMS": "cpu"})
    samples = f", 2^{options['samples'].bit_length() - 1} samples" if "samples" in options else ""
    return {
        "problem": name + samples + (f", {memory // 2**30} GiB" if memory else ""),
        "asked %": 100 * options["gap"],
        "gap %": 100 * solution.gap,
        "verified": verdict.get("ok", False),
        "calls": counts["calls"],
        "MB sent": counts["bytes sent"] / 1e6,
        "MB fetched": counts["bytes fetched"] / 1e6,
        "boxes": counts["boxes"],
        "padding %": 100 * (1 - counts["boxes"] / counts["slots"]) if counts["slots"] else None,
    }


def verify(name: str, path: str) -> Row:
    """On the ordinary path."""
    with mock.patch.dict(os.environ, {devices.FORCED: "0"}):
        return {"ok": mt.verify(mt.problems.get(name), mt.load(path)).ok}


def table() -> Iterator[Row]:
    paper = {"gap": 1e-3, "time_limit": 300}
    for name in PAPER:
        yield fresh(solve, name, paper)
    for name in PAPER:
        yield fresh(solve, name, paper | {"samples": 2**20}, _LARGE_CARD)
    for name in OTHERS:
        yield fresh(solve, name, dict(zip(("gap", "time_limit"), REQUESTS[name], strict=True)))
