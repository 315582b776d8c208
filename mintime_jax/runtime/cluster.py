"""This process's place among those of `jax.distributed`.

It is read from the coordinator's client. `jax.process_index` would start every backend, and counts
only the processes that share the default one.
"""

from typing import Any


def state() -> Any:
    from jax._src.distributed import global_state  # JAX has no public name for it

    return global_state


def process_count() -> int:
    return int(state().num_processes)


def is_writer() -> bool:
    return bool(state().process_id == 0)
