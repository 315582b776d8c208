"""The result of a run."""

import dataclasses
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from ..errors import InputError
from ..feedback import controller
from ..feedback.simulation import Simulation
from ..model.problem import Problem
from ..runtime.kernel import library
from . import writing
from .contents import Contents
from .cost import schedule

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Contents):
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

    @property
    def problem(self) -> Problem | None:
        """`None` for a solution that was loaded without its problem."""
        return None if self._model is None else cast(Problem, self._model.problem)

    def value(self, t: Any, x: Any) -> jax.Array:
        """The estimated time to go. docs/proof.md says where it is a proved bound."""
        return controller.value(self._value, t, x)

    def policy(self, t: Any, x: Any) -> jax.Array:
        """The feedback control at time `t` in state `x`."""
        return controller.policy(self._controller("policy"), t, x)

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
        law = self._controller("simulate")
        if starts is None and self.trajectory is not None:
            starts = self.trajectory.xs[0]
        return controller.simulate(law, starts, dynamics, duration, steps, tolerance)

    def plot(self, *, axes: Any = None, time: float | None = None) -> "Figure":
        """The path over the value function, states and controls over time, and the bounds.

        Args:
            axes: The two states that span the map, by index or name.
            time: Slice the value function at this time, with the other states as the path has
                them then. By default each point of the map takes both from the nearby path.
        """
        # Bound late: Matplotlib is slow to import, and pictures are a layer above results.
        return library("mintime_jax.plot").draw(self, axes, time)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file, atomically. With several processes, only the first writes."""
        writing.save(self, path)

    def _controller(self, what: str) -> controller.Controller:
        if self._model is None:
            raise InputError(
                f"`{what}` needs the dynamics, which no file holds. Use load(path, problem)."
            )
        plain = controller.Controller(self._model, self._value)
        if (solved := self._by_cost) is None or solved._model is None:
            return plain
        return plain._replace(by_cost=(solved._model, solved._value, schedule(solved)))

    def __str__(self) -> str:
        feedback = {None: "not run", np.inf: "does not arrive"}.get(self.feedback_time)
        return "\n".join(
            [
                f"{self.lower_bound:.7g} <= minimal {self._objective} <= {self.upper_bound:.7g}",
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
