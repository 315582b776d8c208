"""This process's devices, and which of them a kernel runs on.

Kernels run on the host's CPU unless they are large. A card needs microseconds to start each fused
operation, and waits for the host at each turn of a loop whose length it does not know.
"""

import contextvars
import os
from typing import Any

import jax
import numpy as np

from ..errors import InputError
from .cluster import process_count

Device = Any

FORCED = "MINTIME_ACCELERATOR"
# Operations in one turn of a kernel's loop. A core does so many in about a millisecond, which is
# also what a card needs to start a turn's hundred or so fused operations.
_LARGE = 2**25
_CACHE = 2**22  # bytes, of a CPU
_STAND_IN_MEMORY = 2**31  # bytes, for a device that does not report its own

# Set in the threads of `solve_batch`: there the starts are spread, not the work of each.
confined_to: contextvars.ContextVar[Device | None]
confined_to = contextvars.ContextVar("confined_to", default=None)
distrust = ""  # why the accelerators are left alone, once they have failed their test


def is_forced() -> bool:
    """Whether the accelerator's code path was asked for, whatever the devices are."""
    if (setting := os.environ.get(FORCED, "").strip()) not in ("", "0", "1"):
        raise InputError(f"{FORCED}={setting!r} is not understood. Set it to 1 or 0.")
    return setting == "1"


def is_accelerator() -> bool:
    return not distrust and (is_forced() or jax.default_backend() != "cpu")


def host() -> Device:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return jax.local_devices()[0]


def own() -> list[Device]:
    """Those that this thread's large kernels may use."""
    if (device := confined_to.get()) is not None:
        return [device]
    if not is_accelerator():
        return jax.local_devices(backend="cpu")
    # Where CPUs stand in for cards they are kept apart from the host, so that a mix-up shows.
    return [device for device in jax.local_devices() if device != host()] or [host()]


def cards_for(operations: float) -> list[Device]:
    """Those that may take a kernel of this size. With none, it stays on the host."""
    return own() if operations >= _LARGE and is_accelerator() else []


def place_for(operations: float) -> Device | None:
    """One of those cards, or `None` for the host."""
    return next(iter(cards_for(operations)), None)


def sent(tree: Any, device: Device | None) -> Any:
    """Its arrays on the device, or with `None` on the host, for kernels to read again and again."""
    with jax.default_device(device or host()):
        return jax.device_put(tree)


def fetched(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)  # `device_get` is slower


def block_bytes(device: Device | None) -> int:
    """The working memory for one block: the host's cache, or a share of a card's memory."""
    if device is None:
        return _CACHE
    return (device.memory_stats() or {}).get("bytes_limit", _STAND_IN_MEMORY) // 32


def description() -> str:
    here = own()
    text = f"{len(here)} x {here[0].device_kind} in {process_count()} process(es)"
    return f"{text}, with {FORCED}=1" if is_forced() else text
