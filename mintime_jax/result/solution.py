"""The result of a run."""

import dataclasses
import functools
import importlib.metadata
import os
import platform
import types
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..feedback import controller
from .. import __version__
from ..solver.bracket import Bracket
from ..certify.band.proof import Certificate
from ..errors import InputError
from ..model.model import Model
from ..model.problem import Problem
from ..solver.options import Options
from .records import Record, Status, relative_gap
from ..runtime import devices
from .scene import Scene, make_scene
from ..model.trajectory import Simulation, Trajectory
from ..value.axis import make_axis
from ..value.basis import ProductBasis
from ..value.function import ValueFunction

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """A bracket on the minimal time, a control that attains its upper end, and a feedback law.

    Attributes:
        lower_bound: Proved. It is 0.0 when nothing was.
        upper_bound: The duration of `trajectory`, which was replayed and checked; else `inf`.
        estimate: `value(0, start)`. Not proved.
        feedback_time: When `policy` itself arrives from the start: `inf` if it does not, and
            `None` if the run had no time left to find out.
        status: Why the solver stopped.
        message: What that means here, and what to try next.
        trajectory: The best control found, or `None`.
        history: One record per iteration.
        seconds: The time spent, compilation included.
        options: Those that the run was given, the seed among them.
        environment: The versions and devices that it ran on.
    """

    lower_bound: float
    upper_bound: float
    estimate: float
    feedback_time: float | None
    status: Status
    message: str
    trajectory: Trajectory | None
    history: tuple[Record, ...]
    seconds: float
    options: Mapping[str, Any]
    environment: Mapping[str, str]
    _value: ValueFunction
    _certificate: Certificate | None
    _scene: Scene
    _model: Model | None

    @property
    def gap(self) -> float:
        """`(upper_bound - lower_bound) / upper_bound`; 1 without a trajectory."""
        return relative_gap(self.lower_bound, self.upper_bound)

    @property
    def problem(self) -> Problem | None:
        """`None` for a solution that was loaded without its problem."""
        return None if self._model is None else self._model.problem

    def value(self, t: Any, x: Any) -> jax.Array:
        """The estimated time to go. docs/proof.md says where it is a proved bound."""
        return controller.value(self._value, t, x)

    def policy(self, t: Any, x: Any) -> jax.Array:
        """The feedback control at time `t` in state `x`."""
        return controller.policy(self._require_model("policy"), self._value, t, x)

    def simulate(
        self,
        starts: Any = None,
        *,
        dynamics: Callable[..., Any] | None = None,
        duration: float | None = None,
        steps: int = 384,
        tolerance: float = 1e-2,
    ) -> Simulation:
        """Run `policy` in closed loop, holding each control for one step.

        Args:
            starts: One state, or one per row. By default, the problem's start.
            dynamics: The true plant, if it differs from the model that the policy believes in.
            duration: When to give up. By default, three times the value function's horizon.
            steps: How often the control is updated within `duration`.
            tolerance: How near counts as arrived, for coordinates that the target fixes
                exactly. It is relative to the value function's box.
        """
        model = self._require_model("simulate")
        return controller.simulate(model, self._value, starts, dynamics, duration, steps, tolerance)

    def plot(self, *, axes: Any = None, time: float | None = None) -> "Figure":
        """The path over the value function, states and controls over time, and the bounds.

        Args:
            axes: The two states that span the map, by index or name.
            time: Slice the value function at this time, with the other states as the path has
                them then. By default each point of the map takes both from the nearby path.
        """
        from ..plot import draw

        return draw(self, axes, time)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file, atomically. With several processes, only the first writes."""
        from .storage import save

        save(self, path)

    def _require_model(self, what: str) -> Model:
        if self._model is None:
            raise InputError(
                f"`{what}` needs the dynamics, which no file holds. Use load(path, problem)."
            )
        return self._model

    def __str__(self) -> str:
        feedback = {None: "not run", np.inf: "does not arrive"}.get(self.feedback_time)
        return "\n".join(
            [
                f"{self.lower_bound:.7g} <= minimal time <= {self.upper_bound:.7g}",
                f"gap       {100 * self.gap:.3g}%",
                f"estimate  {self.estimate:.7g} (not proved)",
                f"feedback  {feedback or format(self.feedback_time, '.7g')}",
                f"status    {self.status}: {self.message}",
                f"time      {self.seconds:.1f} s",
            ]
        )

    def __repr__(self) -> str:
        bounds = f"lower_bound={self.lower_bound:.7g}, upper_bound={self.upper_bound:.7g}"
        return f"Solution({bounds}, status={self.status.value!r})"


def make_solution(
    model: Model,
    options: Options,
    bracket: Bracket,
    status: Status,
    feedback_time: float | None = None,
) -> Solution:
    remark = f" Cause: {bracket.remark}." if bracket.remark else ""
    return Solution(
        lower_bound=bracket.lower_bound,
        upper_bound=bracket.upper_bound,
        estimate=bracket.estimate,
        feedback_time=feedback_time,
        status=status,
        message=status.message + remark,
        trajectory=bracket.trajectory,
        history=tuple(bracket.history),
        seconds=bracket.seconds,
        options=types.MappingProxyType(options.plain()),
        environment=_environment(),
        _value=bracket.value or _zero(model),
        _certificate=bracket.certificate,
        _scene=make_scene(model),
        _model=model,
    )


def _zero(model: Model) -> ValueFunction:
    ends = zip(np.r_[0, model.system.lower], np.r_[1, model.system.upper], strict=True)
    basis = ProductBasis(tuple(make_axis("chebyshev", 1, pair) for pair in ends))
    return ValueFunction(basis, np.zeros(basis.size))


@functools.cache
def _environment() -> Mapping[str, str]:
    versions = {
        name: importlib.metadata.version(name)
        for name in ("jax", "numpy", "scipy", "diffrax", "qpax")
    }
    ours = {"mintime_jax": __version__, "python": platform.python_version()}
    return types.MappingProxyType(ours | versions | {"device": devices.description()})
