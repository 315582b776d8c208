"""This process's devices, and spreading a kernel's work over them."""

import contextlib
import contextvars
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_AXIS = "work"

# Set in the threads of `solve_batch`: there the starts are spread, not the work of each.
confined = contextvars.ContextVar("confined", default=False)
# Programs that span several devices must reach all of them in the same order.
launching = threading.RLock()
distrust = ""  # why the accelerators are left alone, once they have failed their test


def own() -> list[Any]:
    return jax.local_devices(backend="cpu") if distrust else jax.local_devices()


def by_default() -> contextlib.AbstractContextManager[Any]:
    """Within it, this thread computes on its `own` devices."""
    return jax.default_device(own()[0]) if distrust else contextlib.nullcontext()


def mesh() -> Mesh | None:
    """All devices in a row, or `None` when there is nothing to share work with."""
    return None if len(own()) == 1 or confined.get() else Mesh(np.array(own()), (_AXIS,))


def round_up(count: int, over: Mesh | None) -> int:
    return count if over is None else -(-count // over.size) * over.size


def spread(function: Callable[[Any, Any], Any], over: Mesh | None, shared: Any, work: Any) -> Any:
    """`function(shared, work)`, with the leading axis of `work` divided among the devices."""
    if over is None:
        return function(shared, work)
    whole, divided = PartitionSpec(), PartitionSpec(_AXIS)
    parts = jax.shard_map(
        function, mesh=over, in_specs=(whole, divided), out_specs=divided, check_vma=False
    )(shared, work)
    return jax.lax.with_sharding_constraint(parts, NamedSharding(over, whole))


def is_accelerator() -> bool:
    return not distrust and jax.default_backend() != "cpu"


def block_bytes() -> int:
    """The working memory for one block: a CPU's cache, or a share of an accelerator's memory."""
    statistics = own()[0].memory_stats() if is_accelerator() else None
    return 2**22 if not statistics else statistics.get("bytes_limit", 2**33) // 32


def is_writer() -> bool:
    return jax.process_index() == 0


def description() -> str:
    here = own()
    count = len(jax.devices(here[0].platform))
    return f"{count} x {here[0].device_kind} in {jax.process_count()} process(es)"
