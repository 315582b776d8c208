"""The fields of a problem, apart from the checks that need a model to be built from them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .phase import Phase
from .sets import Ball, Box, Finite, Product


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Statement:
    dynamics: Callable[..., Any]
    start: np.ndarray | Box
    states: Box
    controls: Box | Ball | Finite | Product
    target: Box | Ball | Callable[..., Any]
    horizon: float | None
    obstacles: tuple[Box | Ball, ...]
    constraint: Callable[..., Any] | None
    periodic: tuple[int, ...]
    state_names: tuple[str, ...] | None
    control_names: tuple[str, ...] | None
    running_cost: Callable[..., Any] | None
    via: tuple[Phase, ...]
    cyclic: tuple[int, ...]
    terminal_cost: Callable[..., Any] | None = None
    parameters: Any = None

    # These are no fields, as no user gives them.
    jump = None  # a phase may have one at its end
    ends = None  # a box that a target function's points must lie in too
    usual_controls = None  # a restated problem keeps the scale that was found for them
