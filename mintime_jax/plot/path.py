"""The paths to draw."""

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from ..feedback.simulation import Simulation
from ..result.contents import Contents
from ..simulation.whole import simulate_again


def dense_path(solution: Contents) -> np.ndarray:
    """Columns `(t, x)`, with a NaN column wherever a periodic state wraps."""
    trajectory, model = solution.trajectory or solution.attempt, solution._model
    if trajectory is None:
        return np.r_[0, solution._scene.start][:, None]
    points = np.vstack([trajectory.ts, trajectory.xs.T])
    if model is not None and len(trajectory.us) and not trajectory.needs_feedback:
        dense = simulate_again(model, trajectory).points.reshape(len(points), -1)
        points = np.vstack([dense[0], *model.system.wrap(np, list(dense[1:]))])
    return _broken_at_seams(points, periods_of(solution))


def draw_runs(panel: Axes, runs: Simulation, periods: np.ndarray, shown: list[int]) -> None:
    """The `periods` are of `(t, x)`, and `shown` are two of those rows."""
    if not isinstance(runs, Simulation) or runs.xs.shape[-1] != len(periods) - 1:
        raise InputError("runs must be what this solution's `simulate` returned.")
    xs, arrives = runs.xs.reshape(-1, *runs.xs.shape[-2:]), np.ravel(runs.arrival_times < np.inf)
    for chosen, colour, verb in ((arrives, "C1", "arrive"), (~arrives, "purple", "do not arrive")):
        for k, run in enumerate(xs[chosen]):
            points = _broken_at_seams(np.vstack([runs.ts, run.T]), periods)[shown]
            label = None if k else f"{chosen.sum()} of {len(xs)} runs {verb}"
            panel.plot(*points, color=colour, linewidth=0.6, alpha=0.7, zorder=4.5, label=label)


def periods_of(solution: Contents) -> np.ndarray:
    return np.array([np.ptp(a.breaks) * (a.kind == "periodic") for a in solution._value.basis.axes])


def _broken_at_seams(points: np.ndarray, periods: np.ndarray) -> np.ndarray:
    for i in np.flatnonzero(periods):
        jumps = np.flatnonzero(abs(np.diff(points[i])) > periods[i] / 2)
        points = np.insert(points, jumps + 1, np.nan, axis=1)
    return points
