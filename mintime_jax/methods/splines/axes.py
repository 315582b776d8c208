"""Which of `(t, x)` a spline has as its axes."""

import numpy as np

from ...expression.calculus import variables
from ...model.model import Model
from ...runtime import devices


def most_axes() -> int:
    return 4 + devices.is_accelerator()


def needed(model: Model) -> list[int]:
    """Those that the targets ask for, then those that the limits read, then what moves those."""
    asked, limited, reads = set[int](), set[int](), [set[int]() for _ in range(model.size)]
    for phase in model.phases:
        system = phase.system
        is_asked = (system.target_lower > system.lower) | (system.target_upper < system.upper)
        asked |= {*(1 + np.flatnonzero(is_asked)).tolist()}
        asked |= variables([*phase.target_function, *phase.terminal_cost])
        limited |= {*(1 + phase.obstacle_tree.axes).tolist()}
        limited |= variables([*phase.constraint, *phase.mixed])
        for i, own in enumerate(phase.dynamics):
            reads[i] |= variables([own, *phase.formulas.get("jump", [])[i : i + 1]])
    # Those that start in the target come last, as no time need pass for them.
    system = model.system
    is_there = np.r_[
        True, (system.target_lower <= system.start) & (system.start <= system.target_upper)
    ]
    order = sorted(i for i in asked if not is_there[i])
    for more in (None, asked | limited):
        order += sorted(i for i in more or () if i <= model.size and i not in order)
        for i in order:
            order += sorted(
                j for j in (reads[i - 1] if i else ()) if j <= model.size and j not in order
            )
    return order
