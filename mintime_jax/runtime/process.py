"""Settings of the whole process. Only the command makes them; the library never does."""

import atexit
import os
from pathlib import Path

import jax

from ..errors import InputError
from . import executables
from .parallel.cores import tasks_on_this_node
from .parallel.hosts import sign_off

_ADDRESS, _COUNT, _INDEX = "JAX_COORDINATOR_ADDRESS", "MINTIME_PROCESSES", "MINTIME_PROCESS_ID"


def keep_compilations() -> None:
    """Keep kernels in the user's cache folder, unless JAX was given another."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    given = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    folder = Path(given or home / "mintime_jax")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if given and "://" in given:  # a bucket, which only JAX can reach
        return
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError:
        return  # a cache is a convenience; without one the command still works
    if not os.access(folder, os.W_OK):
        return
    if executables.is_supported():
        executables.folder = folder
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        jax.config.update("jax_compilation_cache_dir", str(folder))


def join_cluster() -> None:
    """Under Slurm and Open MPI, JAX finds its peers; elsewhere the environment names them."""
    address = os.environ.get(_ADDRESS)
    try:
        count, index = (
            int(os.environ[name]) if name in os.environ else None for name in (_COUNT, _INDEX)
        )
        # A coordinator on loopback has no reason to listen anywhere else.
        local = address is not None and address.startswith(("127.", "localhost:"))
        jax.config.update("jax_enable_preemption_service", False)  # the command handles SIGTERM
        jax.config.update("jax_enable_recoverability", True)  # the others outlive a lost process
        # No kernel spans processes, so their CPUs need open no ports to each other.
        jax.config.update("jax_cpu_collectives_implementation", None)
        # JAX would give each task one card. An empty list leaves a lone task all of its node's.
        is_alone = tasks_on_this_node() == 1 and "JAX_LOCAL_DEVICE_IDS" not in os.environ
        jax.distributed.initialize(
            address,
            count,
            index,
            local_device_ids=[] if is_alone else None,
            coordinator_bind_address=address if local else None,
            heartbeat_timeout_seconds=30,
        )
    except ValueError as error:
        raise InputError(
            f"--distributed found no cluster ({error}). Run under srun or mpirun, "
            f"or set {_ADDRESS}, {_COUNT} and {_INDEX}."
        ) from None
    atexit.register(sign_off)  # it runs before JAX's own, which was registered earlier
