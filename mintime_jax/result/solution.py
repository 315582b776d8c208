"""The result of a run."""

import dataclasses
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from .. import limits
from ..certify.splines.proof import SplinesCertificate
from ..errors import InputError
from ..feedback import controller
from ..feedback.builder import Builder, aimed, with_finite_controls
from ..feedback.simulation import Simulation
from ..model.problem import Problem
from ..planner.planner import Planner, planner_of
from ..runtime.cluster import is_writer
from ..runtime.kernel import library
from . import writing
from .contents import Contents, as_solved
from .cost import schedule
from .pickling import Parcel
from .records import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SETS = 4  # in `via`, for `save` to build a law for each


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Contents):
    """A bracket on the minimal time, a control that attains its upper end, and a feedback law.

    Attributes:
        lower_bound: Proved. It is 0.0 when nothing was.
        upper_bound: The duration of `trajectory`, or `inf`. It is proved if `trajectory.is_proved`,
            and otherwise checked.
        estimate: A guess at the minimal time, within the bracket. It is `value(0, start)`, unless
            the run ended with neither a path nor a value function. Not proved.
        status: Why the solver stopped.
        message: What that means here, and what to try next.
        trajectory: The best control found, or `None`.
        attempt: Without one, the control that came nearest, if any could be integrated. It is
            never a bound, and `message` says what it missed.
        history: One record per iteration.
        seconds: The time spent, compilation included.
        options: Those that the run was given, the seed among them.
        environment: The versions and devices that it ran on.
    """

    @property
    def problem(self) -> Problem | None:
        """`None` for a solution that was loaded without its problem."""
        return None if self._model is None else cast(Problem, self._model.problem)

    @property
    def feedback_time(self) -> float | None:
        """When `policy` itself arrives from the start, or `inf`. The first use builds the feedback.

        It is `None` if there is nothing to build it from, as in a file that was saved without a
        feedback and loaded without its problem.
        """
        verdict = self._feedback.verdict
        if verdict is None and self._model is not None:
            verdict = controller.verdict_of(self._controller("feedback_time"))
        return None if verdict is None else verdict.time

    def value(self, t: Any, x: Any) -> jax.Array:
        """The estimated time to go. It is no bound, and may mean little far from the path."""
        return controller.value(self._value, t, x)

    def policy(self, t: Any, x: Any, phase: int = 0) -> jax.Array:
        """The feedback control at time `t` in state `x`. The first use builds the feedback.

        With `via`, `phase` is the number of sets that have been passed: a Python integer.
        """
        return controller.policy(controller.of_phase(self._controller("policy"), phase), t, x)

    def simulate(
        self,
        starts: Any = None,
        *,
        dynamics: Callable[..., Any] | None = None,
        duration: float | None = None,
        steps: int = 384,
        tolerance: float = 1e-2,
        nearby: int | None = None,
        spread: float = 0.02,
    ) -> Simulation:
        """Run `policy` in closed loop, holding each control for one step.

        Args:
            starts: One state, or one per row. By default, the problem's start.
            dynamics: The true plant, if it differs from the model that the policy believes in.
            duration: When to give up. By default, three times the value function's horizon.
            steps: How often the control is updated within `duration`.
            tolerance: How near counts as arrived, for coordinates that the target fixes
                exactly. It is relative to the value function's box, or to twice the path's
                extent if that is less.
            nearby: In place of `starts`, this many random ones round the problem's own.
            spread: How far those are off at most, in each state, relative to the path's extent.
        """
        law = self._controller("simulate")
        if nearby is not None:
            if starts is not None:
                raise InputError("Give either `starts` or `nearby`, but not both.")
            starts = controller.nearby_starts(law, nearby, spread)
        if starts is None and self.trajectory is not None:
            starts = self.trajectory.xs[0]
        return controller.simulate(law, starts, dynamics, duration, steps, tolerance)

    def planner(self) -> Planner:
        """A pure JAX function that plans from other starts, and with other parameters.

        It is called as `planner(start=None, parameters=None, *, time=0.0, warm=None)`, and returns
        a `Plan`. It works under `jit`, `vmap`, `grad`, `lax.scan` and `shard_map`.

        Raises:
            InputError: If there is no path, or the problem has something that it cannot take.
        """
        if self._model is None:
            raise InputError(
                "`planner` needs the dynamics, which no file holds. Use load(path, problem)."
            )
        return planner_of(self._model, self.trajectory, self.upper_bound)

    def plot(
        self, *, axes: Any = None, time: float | None = None, runs: Simulation | None = None
    ) -> "Figure":
        """The path over the value function, states and controls over time, and the bounds.

        Args:
            axes: The two states that span the map, by index or name.
            time: Slice the value function at this time, with the other states as the path has
                them then. By default each point of the map takes both from the nearby path.
            runs: A result of `simulate`, to draw on the map.
        """
        # Bound late: Matplotlib is slow to import, and pictures are a layer above results.
        return library("mintime_jax.plot").draw(self, axes, time, runs)

    def save(self, path: str | os.PathLike[str], *, feedback: bool = True) -> None:
        """Write one `.npz` file, atomically. With several processes, only the first writes.

        Args:
            path: The file.
            feedback: Whether to build the feedback now, so that the file has its figures. A run
                that was cut short never waits for that, nor does one with over 16 states or
                over 4 sets in `via`. Either way the policy works after `load`.
        """
        writing.save(self, path)  # at once, in case the rest is interrupted
        is_hurried = self.status in (Status.INTERRUPTED, Status.TIME_LIMIT)
        is_hurried |= len(self._scene.start) > limits.FEW or len(self._scene.via) > _MOST_SETS
        is_wanted = feedback and not is_hurried and is_writer()
        if is_wanted and self._feedback.verdict is None and self._try_feedback():
            writing.save(self, path)

    def _try_feedback(self) -> bool:
        """Whether there is one now. A failure is no reason to lose the bracket; asking for
        `feedback_time` or `policy` raises it again.
        """
        try:
            return self.feedback_time is not None
        except Exception:
            return False

    def _controller(self, what: str) -> controller.Controller:
        if self._model is None:
            raise InputError(
                f"`{what}` needs the dynamics, which no file holds. Use load(path, problem)."
            )
        solved, feedback = as_solved(self), self._feedback
        assert solved._model is not None
        if feedback.builder is None or feedback.model is None:
            with controller.building():
                own = with_finite_controls(
                    aimed(solved._model, solved.trajectory), solved.trajectory
                )
                feedback.model = aimed(self._model, self.trajectory)
            is_a_map = isinstance(solved._certificate, SplinesCertificate)
            feedback.builder = Builder(own, solved._value, solved.trajectory, is_a_map)
        costs = None if solved is self else schedule(solved)
        return controller.Controller(feedback.model, feedback.builder, feedback, costs)

    def _path_line(self) -> str:
        if self.trajectory is None:
            return "none"
        return "proved" if self.trajectory.is_proved else "only checked"

    def _via_lines(self) -> list[str]:
        times = () if self.trajectory is None else self.trajectory.via_times
        return [f"via at    {', '.join(f'{time:.6g}' for time in times)}"] * bool(len(times))

    def _feedback_line(self, unbuilt: str) -> str:
        if (verdict := self._feedback.verdict) is None:
            return unbuilt
        _, time, share = verdict
        line = {None: "not run", np.inf: "does not arrive"}.get(time) or f"{time:.7g}"
        return line if share is None else f"{line}; {share:.0%} of perturbed runs arrive"

    def _summary(self, unbuilt: str) -> str:
        return "\n".join(
            [
                f"{self.lower_bound:.7g} <= minimal {self._objective} <= {self.upper_bound:.7g}",
                f"gap       {100 * self.gap:.3g}%",
                f"path      {self._path_line()}",
                *self._via_lines(),
                f"estimate  {self.estimate:.7g} (not proved)",
                f"feedback  {self._feedback_line(unbuilt)}",
                f"status    {self.status}: {self.message}",
                f"time      {self.seconds:.1f} s",
            ]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel.opened, (Parcel.of(self),)

    def __copy__(self) -> "Solution":
        return dataclasses.replace(self)

    def __str__(self) -> str:
        return self._summary(unbuilt="built on first use")

    def __repr__(self) -> str:
        bounds = f"lower_bound={self.lower_bound:.7g}, upper_bound={self.upper_bound:.7g}"
        return f"Solution({bounds}, status={self.status.value!r})"
