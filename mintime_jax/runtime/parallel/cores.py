"""How many cores this process was given."""

import contextlib
import math
import os
from pathlib import Path

_QUOTA = Path("/sys/fs/cgroup/cpu.max")  # a container's share, as microseconds in each period


def given_cores() -> int:
    """The least of what its affinity, its container and its Slurm job allow."""
    machine = os.cpu_count() or 1
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine]
    with contextlib.suppress(OSError, ValueError):  # there is no quota, or it is "max"
        allowed, period = map(int, _QUOTA.read_text().split())
        limits.append(math.ceil(allowed / period))
    with contextlib.suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_CPUS_PER_TASK"]))
    if limits[0] == machine:  # not bound, so it shares them with the job's other tasks here
        limits.append(machine // (tasks_on_this_node() or 1))
    return max(min(limits), 1)


def rank_on_this_node() -> int:
    """Among the job step's tasks here."""
    return int(os.environ.get("OMPI_COMM_WORLD_LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or 0)


def tasks_on_this_node() -> int | None:
    """Of this job step, itself included; `None` unless Slurm or Open MPI started it."""
    with contextlib.suppress(KeyError, ValueError):
        return int(os.environ["OMPI_COMM_WORLD_LOCAL_SIZE"])
    with contextlib.suppress(KeyError, ValueError, IndexError):
        counts: list[int] = []
        for entry in os.environ["SLURM_STEP_TASKS_PER_NODE"].split(","):  # as in 2(x3),1
            tasks, _, nodes = entry.rstrip(")").partition("(x")
            counts += [int(tasks)] * int(nodes or 1)
        return counts[int(os.environ["SLURM_NODEID"])]
    return None
