"""A region's lower bound as a map, or as slices of one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..errors import InputError
from ..feedback.simulation import Simulation
from ..model.inputs import numbers
from ..result.region_file import RegionContents
from ..runtime.kernel import numerics
from .figure import new_figure
from .map import chosen_rows, draw_functions
from .names import drawable
from .path import draw_runs
from .sets import TARGET, draw_obstacles, draw_set

_POINTS, _SLICES = 161, 4


def draw_region(
    found: RegionContents,
    bound: Callable[[np.ndarray], Any],
    axes: Any,
    times: Any,
    at: Any,
    runs: Simulation | None,
) -> Figure:
    """Rows of a grid are `(t, x)`."""
    scene, names = found._scene, ("time", *map(drawable, found._scene.state_names))
    shown = chosen_rows(scene.state_names, axes)
    view = np.c_[[0, 1], [found.region.lower, found.region.upper]]
    view += np.outer([-0.5, 0.5], np.ptp(view, axis=0) == 0)
    if 0 in shown:
        return _over_one_state(found, bound, view[:, 1], names[1])
    hidden = [row for row in range(1, len(names)) if row not in shown]
    anchors, sides = (
        _anchors(found, hidden, at),
        [np.linspace(view[0, row], view[1, row], _POINTS) for row in shown],
    )
    grids = np.tile(anchors[..., None, None], (_POINTS, _POINTS))
    grids[:, shown] = np.meshgrid(*sides)
    with numerics():
        values = np.array(bound(np.moveaxis(grids[:, 1:], 1, -1)))
    usual = MaxNLocator(12).tick_values(values.min(), np.quantile(values, 0.98) + 1e-9)
    levels = np.asarray(usual) if times is None else np.union1d(0, numbers("times", times))
    if len(levels) < 2 or not np.isfinite(levels).all():
        raise InputError(f"times={times!r} must hold some that are positive, and all finite.")
    side = 1 + (len(anchors) > 1)
    figure = new_figure((5 + 2.5 * side, 3.5 + 2.3 * side))
    panels = figure.subplots(side, side, sharex=True, sharey=True, squeeze=False)
    for panel, anchor, grid, own in zip(panels.flat, anchors, grids, values, strict=True):
        filled = panel.contourf(*sides, own, levels, cmap="YlGnBu", extend="max", alpha=0.85)
        if own.min() < own.max():
            panel.clabel(
                panel.contour(*sides, own, levels, colors="0.2", linewidths=0.5), fontsize=7
            )
        if found._model is not None:
            with numerics():
                draw_functions(panel, found._model.in_time or found._model, grid, shown)
        draw_obstacles(panel, scene.obstacles, shown, view, anchor)
        if scene.target is not None:
            draw_set(panel, scene.target, shown, view, None, label="target", **TARGET)
        if runs is not None:
            draw_runs(panel, runs, _periods(found), shown)
        panel.set(
            xlim=view[:, shown[0]],
            ylim=view[:, shown[1]],
            xlabel=names[shown[0]],
            ylabel=names[shown[1]],
        )
        panel.set_title(
            ", ".join(f"{names[row]} = {anchor[row]:.3g}" for row in hidden), fontsize="medium"
        )
        panel.label_outer()
    figure.colorbar(filled, ax=panels, label=f"proved least {found._objective}", shrink=0.8)
    figure.suptitle(
        f"No state beyond a contour can arrive for less   (median gap {100 * found.gap:.3g}%)"
    )
    return figure


def _anchors(found: RegionContents, hidden: list[int], at: Any) -> np.ndarray:
    """The points `(t, x)` that the slices go through."""
    lower, upper = np.r_[0, found.region.lower], np.r_[0, found.region.upper]
    if at is not None:
        if (point := np.r_[0, numbers("at", at).ravel()]).shape != lower.shape:
            raise InputError(f"at={at!r} must be one state, of {len(lower) - 1} entries.")
        return point[None]
    varied = [row for row in hidden if lower[row] < upper[row]][:1]
    anchors = np.tile((lower + upper) / 2, (_SLICES if varied else 1, 1))
    for row in varied:
        anchors[:, row] = np.linspace(
            lower[row], upper[row], _SLICES, endpoint=not _periods(found)[row]
        )
    return anchors


def _periods(found: RegionContents) -> np.ndarray:
    model = found._model and (found._model.in_time or found._model)
    return np.r_[0, model.periods if model else 0 * found.region.lower]


def _over_one_state(
    found: RegionContents, bound: Callable[[np.ndarray], Any], ends: np.ndarray, name: str
) -> Figure:
    figure, xs = new_figure((7, 4.5)), np.linspace(ends[0], ends[1], _POINTS)
    panel = figure.subplots()
    with numerics():
        panel.plot(xs, bound(xs[:, None]))
    panel.set(xlabel=name, ylabel=f"proved least {found._objective}")
    return figure
