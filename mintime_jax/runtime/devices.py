"""Spreading work over devices and hosts. Every process runs the same host code."""

import contextvars
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_AXIS = "work"

# Set in the threads of `solve_batch`: there the starts are spread, not the work of each.
confined = contextvars.ContextVar("confined", default=False)


def mesh(*, local: bool = False) -> Mesh | None:
    """All devices in a row, or `None` when there is nothing to share work with."""
    devices = jax.local_devices() if local else jax.devices()
    return None if len(devices) == 1 or confined.get() else Mesh(np.array(devices), (_AXIS,))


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
    return jax.default_backend() != "cpu"


def block_bytes() -> int:
    """The working memory for one block: a CPU's cache, or a share of an accelerator's memory."""
    statistics = jax.local_devices()[0].memory_stats() if is_accelerator() else None
    return 2**22 if not statistics else statistics.get("bytes_limit", 2**33) // 32


def is_writer() -> bool:
    return jax.process_index() == 0


def least(number: float) -> float:
    """The least over all processes. A decision by the clock must be the same in each."""
    if jax.process_count() == 1 or confined.get():
        return number
    from jax.experimental import multihost_utils

    return float(np.min(multihost_utils.process_allgather(np.array(number))))


def any_process(flag: bool) -> bool:
    return least(float(not flag)) == 0


def gather_bytes(content: bytes) -> list[bytes]:
    """What each process gave."""
    from jax.experimental import multihost_utils

    sizes = multihost_utils.process_allgather(np.array(len(content)))
    padded = np.frombuffer(content.ljust(int(sizes.max()), b"\0"), np.uint8)
    rows = multihost_utils.process_allgather(padded)
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


def all_hold(tree: Any) -> bool:
    """Whether every process has the same numbers and text in `tree`, bit for bit."""
    if jax.process_count() == 1 or confined.get():
        return True
    digest = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        digest.update(repr((leaf.shape, leaf.dtype)).encode() + leaf.tobytes())
    return len(set(gather_bytes(digest.digest()))) == 1


def description() -> str:
    devices = jax.devices()
    return f"{len(devices)} x {devices[0].device_kind} in {jax.process_count()} process(es)"
