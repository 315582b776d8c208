"""Whether a problem is a map, which two states span it, and its first mesh."""

import collections
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...expression.calculus import is_expressed, variables
from ...expression.node import ordered
from ...mesh.triangles import Mesh, grid
from ...model.model import Model, sample_domain
from ...model.plane import Plane
from ...trajectory.route import crowded_axes
from .settings import SETTINGS

_FLAT = 1e-3  # the least width of the set of velocities, relative to its length
_PADDING = 1e-6  # of the window; another machine may round the reach differently


class Layout(NamedTuple):
    axes: tuple[int, int]
    is_map: bool  # whether obstacles, constraints or tables lie on the plane
    has_tables: bool  # in the dynamics; their kinks defeat the methods that need derivatives


def layout_of(model: Model) -> Layout | None:
    """`None` unless there is a plane on which the problem can be steered in every direction."""
    if not is_expressed(model.expressions):
        return None
    tables = [node for node in ordered(model.dynamics) if node.op == "lookup"]
    votes = collections.Counter(crowded_axes(model.crowd).tolist())
    for node in [*model.constraint, *tables]:
        votes.update(i - 1 for i in variables([node]) if 1 <= i <= model.size)
    flat = [i for i in range(model.size) if i not in model.system.periodic]
    ranked = sorted(flat, key=lambda i: -votes[i])[:2]
    if len(ranked) < 2 or (model.size > 2 and not votes[ranked[1]]):
        return None
    axes = min(ranked), max(ranked)
    return Layout(axes, votes[ranked[0]] > 0, bool(tables)) if _is_steerable(model, axes) else None


def _is_steerable(model: Model, axes: tuple[int, int]) -> bool:
    survey, rows = model.survey, [0, *(1 + axis for axis in axes)]
    samples = sample_domain(model.system, survey.time, 64, (survey.lower, survey.upper))
    points = np.repeat(samples[:, None], 8, axis=1)
    points[rows] = samples[rows, :8, None]
    rates = np.nan_to_num(model.system.dynamics.on_host(points)[list(axes)], posinf=0, neginf=0)
    rates = (rates - rates[..., :1]) / (abs(rates).max(axis=(1, 2), keepdims=True) + 1e-300)
    widths = np.linalg.svd(rates.transpose(1, 0, 2), compute_uv=False)
    return bool(np.any(widths[:, 1] > _FLAT * widths[:, 0]))


def first_mesh(model: Model, plane: Plane, unit: Float[np.ndarray, " 2"], layout: Layout) -> Mesh:
    """Squares in these units, with knots at the start, at the target and just inside walls."""
    system, axes = model.system, list(plane.axes)
    room = _PADDING * (np.ptp(plane.window, axis=0) + unit)
    window = np.clip(plane.window + [-room, room], system.lower[axes], system.upper[axes])
    extent = np.ptp(window, axis=0) / unit
    count = SETTINGS.first_cells[layout.has_tables]
    side = max(np.sqrt(extent.prod() / count), extent.max() / count)
    knots = []
    for axis, ends, step in zip(axes, window.T, side * unit, strict=True):
        given = [*model.starts[:, axis], system.target_lower[axis], system.target_upper[axis]]
        fixed = np.unique(np.clip([*ends, *given, *_wall_knots(model, axis, step)], *ends))
        is_apart = np.diff(fixed) > 1e-12 * (abs(fixed[1:]) + np.ptp(ends))
        fixed = np.r_[fixed[0], fixed[1:][is_apart][:-1], fixed[-1]]
        pieces = [
            np.linspace(a, b, max(round((b - a) / step), 1) + 1)[1:]
            for a, b in itertools.pairwise(fixed)
        ]
        knots.append(np.concatenate([fixed[:1], *pieces]))
    return grid(*knots)


def _wall_knots(model: Model, axis: int, step: float) -> np.ndarray:
    """Bisection alone would need cells as small as a wall is thin, all along it."""
    lower, upper, radius = model.crowd.shapes
    ends = np.stack([lower[radius == 0, axis], upper[radius == 0, axis]], axis=1)
    ends = np.unique(ends, axis=0)
    widths = ends[:, 1] - ends[:, 0]
    ends = ends + SETTINGS.inset * np.minimum(widths, step)[:, None] * [1, -1]
    knots = ends[np.argsort(widths, kind="stable")].ravel()
    return knots[np.isfinite(knots)][: SETTINGS.most_knots]
