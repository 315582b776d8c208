"""The first level's kernels, run once on made-up data of the right shapes."""

from collections.abc import Callable

import numpy as np

from ...feedback.closed_loop import law_of
from ...loop.task import Task
from ...model.domain import Boxes
from . import levels
from .cutting_plane import CuttingPlane
from .fitting import blank_value, make_plane
from .oracle import Found

_LARGEST = 500  # basis functions; beyond, a trial run costs more than the compilation it hides


def warm_ups(task: Task) -> list[Callable[[], object]]:
    """Those come first that soonest keep a compiler busy."""
    model, system, extra = task.model, task.model.system, task.feature_count
    level = levels.polynomial_levels(model, task.options.degree, extra)[0]
    if level.size(model) + extra > _LARGEST:
        return []
    box = Boxes(np.r_[0, model.survey.lower][None], np.r_[1, model.survey.upper][None])
    no_hints = Found(np.zeros((1 + model.size + system.controls.size, 0)), None, np.zeros(0, int))

    def plane() -> CuttingPlane:
        return make_plane(task, level, blank_value(task, level, box), box, np.random.default_rng(0))

    return [
        lambda: plane().advance(),
        lambda: plane().step(no_hints, tolerance=1.0, effort=0),
        lambda: law_of(model, blank_value(task, level, box))(0.0, system.start[None]),
    ]
