"""Compiling the later kernels on spare cores, while the first trajectory is sought.

Threads run each of them once on made-up data of the right shapes, and drop the results.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from ..certify.path.replay import replay
from ..feedback.closed_loop import law_of
from ..loop.task import Task
from ..methods.ladder import levels
from ..methods.ladder.cutting_plane import CuttingPlane
from ..methods.ladder.fitting import blank_value, make_plane
from ..methods.ladder.oracle import Found
from ..methods.shooting.parametrisation import Corrections, roll
from ..model.domain import Boxes
from ..paths.explore import plain_units
from ..paths.rollout import SEGMENTS, Plan
from ..runtime import devices, executables
from ..runtime.kernel import numerics

_LARGEST = 500  # basis functions; beyond, a trial run costs more than the compilation it hides
_rehearsed: set[int] = set()


@contextlib.contextmanager
def rehearsal(task: Task, *, is_wanted: bool = True) -> Iterator[None]:
    """On leaving, it waits only for the stages that have begun."""
    # Programs that span devices must start in one order; a batch keeps the cores busy itself.
    has_room = jax.device_count() == 1 and not devices.confined.get() and _cores() > 1
    if not (is_wanted and has_room and _is_new(task)):
        yield
        return

    def run(stage: Callable[[], object]) -> None:
        with numerics(), np.errstate(all="ignore"):
            stage()

    pool = ThreadPoolExecutor(2, "mintime rehearsal")
    try:
        # A real fault will show again, with its context, when the solver makes the same call.
        for stage in stages(task):
            pool.submit(run, stage)
        yield
    finally:
        pool.shutdown(cancel_futures=True)


def stages(task: Task) -> list[Callable[[], object]]:
    """The first path waits for the replay. Then come those that soonest keep a compiler busy."""
    model, system, extra = task.model, task.model.system, task.feature_count
    level = levels.polynomial_levels(model, task.options.degree, extra)[0]
    if level.size(model) + extra > _LARGEST or not model.has_one_start:
        return []
    box = Boxes(np.r_[0, model.survey.lower][None], np.r_[1, model.survey.upper][None])
    no_hints = Found(np.zeros((1 + model.size + system.controls.size, 0)), None, np.zeros(0, int))

    def plane() -> CuttingPlane:
        return make_plane(task, level, blank_value(task, level, box), box, np.random.default_rng(0))

    def feedback() -> None:
        law_of(model, blank_value(task, level, box))(0.0, system.start[None])

    standing = Plan(np.zeros(SEGMENTS), np.repeat(system.candidates[:1], SEGMENTS, axis=0))
    later: list[Callable[[], object]] = [
        lambda: plane().advance(),
        lambda: plane().step(no_hints, tolerance=1.0, effort=0),
        lambda: roll(model, plain_units(model), standing, Corrections(1)),
        feedback,
    ]
    first = functools.partial(replay, model, np.zeros(2), standing.controls[:1])
    return [first] if task.is_charted else [first, *later]  # a mesh seldom leaves work for those


def _is_new(task: Task) -> bool:
    model, options = task.model, task.options
    shapes = executables.signature((model.system, model.original, task.features))
    key = hash((shapes, options.degree, options.basis, options.samples, options.screening))
    is_new = key not in _rehearsed
    _rehearsed.add(key)
    return is_new


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
