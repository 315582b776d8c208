"""The path to draw."""

import numpy as np

from ..certify.path.replay import replay_again
from ..result.contents import Contents


def dense_path(solution: Contents) -> np.ndarray:
    """Columns `(t, x)`, with a NaN column wherever a periodic state wraps."""
    trajectory, model = solution.trajectory, solution._model
    if trajectory is None:
        return np.r_[0, solution._scene.start][:, None]
    points = np.vstack([trajectory.ts, trajectory.xs.T])
    if model is not None and len(trajectory.us):
        dense = replay_again(model, trajectory).points.reshape(len(points), -1)
        points = np.vstack([dense[0], *model.system.wrap(np, list(dense[1:]))])
    for i, axis in enumerate(solution._value.basis.axes):
        if axis.kind == "periodic":
            jumps = np.flatnonzero(abs(np.diff(points[i])) > np.ptp(axis.breaks) / 2)
            points = np.insert(points, jumps + 1, np.nan, axis=1)
    return points
