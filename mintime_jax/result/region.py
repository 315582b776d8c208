"""The result for all starts in a box."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError
from ..expression.formula import Function
from ..feedback import controller
from ..feedback.closed_loop import run_closed_loop, tidy
from ..feedback.region import RegionLaws, as_law
from ..feedback.simulation import Simulation
from ..runtime.clock import Clock
from ..runtime.kernel import library
from ..value.bound import at_least
from . import region_file
from .cost import timed
from .region_file import RegionContents

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_at_least = jax.jit(at_least)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Region(RegionContents):
    """A proved lower bound on the minimal time from every state, and a feedback for a box of them.

    Attributes:
        region: The box that it was made for.
        gap: The median of `(upper - lower) / upper` at sampled starts that have a path.
        message: What the bound leaves out, and what else to know.
        seconds: The time spent, compilation included.
    """

    def lower_bound(self, x: Any) -> jax.Array:
        """On the minimal time, or cost, from `x` at time 0. It is proved, and never negative.

        It is a pure JAX function, of one state or of many along the last axis. Far from the region
        it may be weak, or 0.
        """
        t, x, shape = controller.as_columns(len(self.region.lower), 0.0, x)
        if not self._layers:
            return jnp.zeros(shape)
        spline, _, pace, excess = controller.own_copy(self._layers[0])
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            # With a running cost, the time is the last state.
            found = _at_least(spline, excess, pace, jnp.vstack([t, x, t]))
        return jnp.minimum(found, self._horizon * (1 - 1e-6)).reshape(shape)

    def policy(self, t: Any, x: Any) -> jax.Array:
        """The feedback control, as a pure JAX function. The first use builds it."""
        t, x, shape = controller.as_columns(len(self.region.lower), t, x)
        with controller.building():
            policy = self._laws.policy
        return policy(t, x.T).reshape(*shape, -1)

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
            starts: One state, or one per row. By default, the sampled starts.
            dynamics: The true plant, if it differs from the model.
            duration: When to give up. By default, twice the longest of the sampled paths.
            steps: How often the control is updated within `duration`.
            tolerance: How near counts as arrived, for coordinates that the target fixes exactly.
                It is relative to twice the extent of the sampled paths, or to the state box.
        """
        laws = self._laws

        def run(rows: np.ndarray, ts: np.ndarray, plant: Function | None) -> Simulation:
            law, clock = as_law(laws.policy), Clock.endless()
            runs = run_closed_loop(
                laws.plain, law, rows, ts, laws.unit, clock, near=tolerance, plant=plant
            )
            return tidy(laws.plain, runs)

        starts = [path.xs[0] for path in laws.paths] if starts is None else starts
        duration = 2 * laws.horizon if duration is None else duration
        return controller.simulated(laws.plain, run, starts, dynamics, duration, steps, tolerance)

    def plot(
        self, *, axes: Any = None, times: Any = None, at: Any = None, runs: Simulation | None = None
    ) -> "Figure":
        """The map of `lower_bound`. No state outside a contour can arrive by its time.

        Args:
            axes: The two states that span the map, by index or name.
            times: Those of the contours.
            at: A state to slice through. By default there are four slices along a further state.
            runs: A result of `simulate`, to draw on the map.
        """
        return library("mintime_jax.plot").draw_region(
            self, self.lower_bound, axes, times, at, runs
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file, atomically, for `load` and `verify`."""
        region_file.save(self, path)

    @functools.cached_property
    def _laws(self) -> RegionLaws:
        if (model := self._model) is None:
            raise InputError(
                "The feedback needs the dynamics, which no file holds. Use load(path, problem)."
            )
        if model.linked or model.terminal_cost:
            raise InputError(
                "A region has no feedback with `via`, `cyclic` or a `terminal_cost`. Use `solve`."
            )
        paths = [timed(path) if model.in_time else path for path in self._paths if path.ts[-1] > 0]
        if not paths:
            raise InputError(
                "A region's feedback takes its scales from sampled paths, and there is none."
            )
        return RegionLaws(model, self._layers[0] if self._layers else None, paths)

    def __str__(self) -> str:
        cells = [" x ".join(str(axis.cells) for axis in own.spline.axes) for own in self._layers]
        lines = [
            f"a proved lower bound on the minimal {self._objective}, from every state",
            f"gap       {100 * self.gap:.3g}%, as the median at {len(self._paths)} sampled starts",
            f"cells     {', then '.join(cells) or 'none'}",
            *([f"remark    {self.message}"] if self.message else []),
            f"time      {self.seconds:.1f} s",
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"Region({self.region!r}, gap={self.gap:.3g})"
