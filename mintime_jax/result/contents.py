"""What a solution holds. Pictures and files need only this, so `Solution` can call on them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar, cast

import numpy as np

from ..certify.certificate import Certificate
from ..feedback.controller import Feedback
from ..model.model import Model
from ..model.parameters import floats_of
from ..model.trajectory import Trajectory
from ..value.function import ValueFunction
from .records import Record, Status, relative_gap
from .scene import Scene

Result = TypeVar("Result", bound="Contents")


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Contents:
    lower_bound: float
    upper_bound: float
    estimate: float
    status: Status
    message: str
    trajectory: Trajectory | None
    history: tuple[Record, ...]
    seconds: float
    options: Mapping[str, Any]
    environment: Mapping[str, str]
    attempt: Trajectory | None = None
    _value: ValueFunction
    _certificate: Certificate | None
    _scene: Scene
    _model: Model | None
    _feedback: Feedback = dataclasses.field(default_factory=Feedback)
    _by_cost: "Contents | None" = None  # for a running cost, the solution as it was solved
    _has_terminal_cost: bool = False
    _parameters: np.ndarray | None = None  # the floats of the problem's, if it has any

    @property
    def _objective(self) -> str:
        return "cost" if self._by_cost or self._has_terminal_cost else "time"

    @property
    def gap(self) -> float:
        """`(upper_bound - lower_bound) / upper_bound`; 1 without a trajectory."""
        return relative_gap(self.lower_bound, self.upper_bound)


def as_solved(contents: Result) -> Result:
    """What the bounds are about: for a running cost, the problem that `model.cost` makes."""
    return cast(Result, contents._by_cost or contents)


def fits(contents: Contents, model: Model) -> bool:
    """Whether the numbers of states and of controls agree."""
    sizes = len(contents._scene.state_names), len(contents._scene.control_names)
    return sizes == (model.size, model.system.controls.size)


def has_same_costs(contents: Contents, model: Model) -> bool:
    """Whether both or neither have a running cost; and likewise a terminal one."""
    has_running = (contents._by_cost is None) == (model.in_time is None)
    return has_running and contents._has_terminal_cost == bool(model.terminal_cost)


def has_same_parameters(contents: Any, model: Model) -> bool:
    """Of a solution or a region. Without `parameters` on one side, its functions may hold them."""
    theirs = floats_of((model.in_time or model).problem)
    return (
        contents._parameters is None
        or theirs is None
        or np.array_equal(contents._parameters, theirs)
    )
