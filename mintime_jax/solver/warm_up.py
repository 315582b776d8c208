"""Compiling the later kernels on spare cores, while the first path is sought."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..loop import loop
from ..loop.state import SolverState
from ..loop.task import Task
from ..runtime import deadline, devices, executables
from ..runtime.kernel import numerics
from ..simulation.simulate import simulate

_DEAR = 3.0  # nominal seconds for a kernel; one that may go unused must not delay the result

_warmed: set[int] = set()


@contextlib.contextmanager
def warming_up(workers: Sequence[loop.Worker], solver: SolverState) -> Iterator[None]:
    """On leaving, it waits only for the calls that have begun."""
    # A batch keeps the cores busy itself.
    has_room = devices.confined_to.get() is None and solver.task.options.core_count > 1
    if not (workers and has_room and _is_new(solver.task)):
        yield
        return

    def run(call: Callable[[], object]) -> None:
        with numerics(), np.errstate(all="ignore"), deadline.until(solver.task.clock.end):
            call()

    pool = ThreadPoolExecutor(2, "mintime warm-up")
    try:
        # A real fault will show again, with its context, when the solver makes the same call.
        for call in calls(workers, solver):
            pool.submit(run, call)
        yield
    finally:
        pool.shutdown(cancel_futures=True)


def calls(workers: Sequence[loop.Worker], solver: SolverState) -> list[Callable[[], object]]:
    """The simulation comes first, as the first path waits for it."""
    task = solver.task
    first = functools.partial(simulate, task.model, np.zeros(2), task.model.system.candidates[:1])
    if task.compilation > _DEAR or task.model.linked:
        return [first]
    in_turn = [worker for worker in workers if worker.is_decisive][:1] or workers
    return [first, *(call for worker in in_turn for call in worker.strategy.warm_ups(task))]


def _is_new(task: Task) -> bool:
    model, options = task.model, task.options
    shapes = executables.signature((model.system, model.original, task.features))
    key = hash((shapes, options.degree, options.basis, options.samples, options.screening))
    is_new = key not in _warmed
    _warmed.add(key)
    return is_new
