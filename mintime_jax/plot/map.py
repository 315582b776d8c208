"""The path over a slice of the value function, with the sets and the drift."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, Rectangle
from matplotlib.ticker import MaxNLocator

from ..errors import InputError, unknown
from ..feedback.controller import value
from ..feedback.simulation import Simulation
from ..model.inputs import scalar
from ..model.model import Model
from ..model.sets import Ball, Box, bounds, counted_axes
from ..result.contents import Contents
from .path import draw_runs

_MOST_PLACES = 15  # in a title
_OBSTACLE: dict[str, Any] = {"facecolor": "0.45", "edgecolor": "0.2", "zorder": 3}
_VIA: dict[str, Any] = {"facecolor": "#ff7f0e66", "edgecolor": "saddlebrown", "zorder": 4}
_TARGET: dict[str, Any] = {"facecolor": "#2ca02c99", "edgecolor": "darkgreen", "zorder": 4}


def draw_map(
    panel: Axes,
    solution: Contents,
    path: np.ndarray,
    axes: Any,
    time: float | None,
    runs: Simulation | None,
) -> None:
    """Rows of `path` and of the grid are `(t, x)`; with one state, the map is over time."""
    scene, (lower, upper) = solution._scene, solution._value.basis.box
    shown = _chosen_rows(scene.state_names, axes)
    path_known = path[:, np.isfinite(path).all(axis=0)]
    moment = path_known[0, -1] / 2 if time is None else scalar("time", time)
    anchor = np.r_[moment, [np.interp(moment, path_known[0], row) for row in path_known[1:]]]
    view = _view(solution, path_known)
    sides = [np.linspace(view[0, row], view[1, row], 121) for row in shown]
    plane = np.stack(np.meshgrid(*sides))
    grid = np.tile(anchor[:, None, None], (1, 121, 121))
    if time is None:
        grid = _beside_path(plane, path_known, shown, np.ptp(view, axis=0))
    grid[shown] = plane
    values = np.array(value(solution._value, grid[0], np.moveaxis(grid[1:], 0, -1)))
    values[np.any(((lower > grid.T) | (upper < grid.T)).T[1:], axis=0)] = np.nan
    if np.isfinite(values).any() and np.nanmax(values) > np.nanmin(values):
        least, top = np.nanmin(values), min(np.nanmax(values), 1.5 * upper[0])
        levels = MaxNLocator(14).tick_values(0 if top > 0 else least, top)
        filled = panel.contourf(*sides, values, levels, cmap="YlGnBu", extend="both", alpha=0.75)
        panel.contour(*sides, values, levels, colors="white", linewidths=0.5)
        panel.figure.colorbar(
            filled, ax=panel, label="estimated time to go", format="%.3g", shrink=0.8
        )
    if solution._model is not None:
        _draw_functions(panel, solution._model, grid, shown)
    draw_obstacles(panel, scene.obstacles, shown, view, anchor)
    if scene.target is not None:
        _draw_set(panel, scene.target, shown, view, None, label="target", **_TARGET)
    _draw_via(panel, solution, shown, view)
    if runs is not None:
        draw_runs(panel, solution, runs, shown)
    style, label = ("C3-", "path") if solution.attempt is None else ("C3--", "nearest attempt")
    panel.plot(*path[shown], style, linewidth=2.2, zorder=5, label=label)
    panel.plot(
        *path[shown, 0], "ko", markerfacecolor="white", zorder=6, clip_on=False, label="start"
    )
    names = ("time", *scene.state_names)
    hidden = [i for i in range(len(names)) if i not in shown]
    places = [f"{names[i]} = {anchor[i]:.3g}" for i in hidden]
    places = places if len(places) <= _MOST_PLACES else [places[0], "the path's states then"]
    lines = [", ".join(places[first : first + 5]) for first in range(0, len(places), 5)]
    rest = "time" if len(hidden) == 1 else "time and other states"
    title = f"{rest} as on the nearby path" if time is None else "slice at " + "\n".join(lines)
    panel.set_title(title if hidden else "", fontsize="medium")
    panel.set(
        xlim=view[:, shown[0]],
        ylim=view[:, shown[1]],
        xlabel=names[shown[0]],
        ylabel=names[shown[1]],
    )
    if 0 not in shown and 0.45 < np.divide(*np.ptp(view, axis=0)[shown]) < 2.2:
        panel.set_aspect("equal")
    panel.figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower left", ncols=6, frameon=False
    )


def _draw_via(panel: Axes, solution: Contents, shown: list[int], view: np.ndarray) -> None:
    """The sets, but for those that would fill the map; and where the path passes each."""
    path, label = solution.trajectory or solution.attempt, "sets to pass"
    for shape in filter(None, solution._scene.via):
        ends = np.c_[view[:, 0], np.array(bounds(shape, len(solution._scene.start)))]
        if np.any(np.ptp(ends, axis=0)[shown] < np.ptp(view, axis=0)[shown] / 2):
            _draw_set(panel, shape, shown, view, None, label=label, **_VIA)
            label = ""
    for k, time in enumerate(() if path is None else path.via_times):
        assert path is not None
        place = np.r_[time, path.xs[np.searchsorted(path.ts, time).clip(max=len(path.ts) - 1)]][
            shown
        ]
        panel.plot(*place, "o", color=_VIA["edgecolor"], markersize=4, zorder=7)
        panel.annotate(
            f"{k + 1}: t = {time:.4g}", tuple(place), (6, 6), textcoords="offset points", zorder=8
        )


def draw_obstacles(
    panel: Axes,
    obstacles: tuple[Box | Ball, ...],
    shown: list[int],
    view: np.ndarray,
    anchor: np.ndarray,
) -> None:
    for i, obstacle in enumerate(obstacles):
        label = None if i else "obstacle"
        _draw_set(panel, obstacle, shown, view, anchor, label=label, **_OBSTACLE)


def _beside_path(
    plane: np.ndarray, path: np.ndarray, shown: list[int], spans: np.ndarray
) -> np.ndarray:
    """For each point of the map, a smooth mean of the path's points near it.

    The value function is accurate only near the path, so a slice at one time would mislead.
    """
    path = path[:, :: -(-path.shape[1] // 200)]
    offsets = (plane[..., None] - path[shown, None, None]) / spans[shown, None, None, None]
    weights = (np.sum(offsets**2, axis=0) + 1e-4) ** -2
    return np.moveaxis(weights @ path.T / weights.sum(axis=-1, keepdims=True), -1, 0)


def _chosen_rows(names: tuple[str, ...], axes: Any) -> list[int]:
    if axes is None:
        return [1, 2] if len(names) > 1 else [0, 1]
    if not isinstance(axes, list | tuple | np.ndarray) or len(axes) != 2:
        raise InputError(f"axes={axes!r} is not allowed. Name two states, like (0, 2).")
    for axis in axes:
        if axis not in (*names, *range(len(names))):
            raise unknown("state", axis, [*names, *range(len(names))])
    rows = [1 + (names.index(axis) if isinstance(axis, str) else int(axis)) for axis in axes]
    if rows[0] == rows[1]:
        raise InputError(f"axes={axes!r} names one state twice. Choose two different ones.")
    return rows


def _view(solution: Contents, path: np.ndarray) -> np.ndarray:
    """The path with room around it, within the state box."""
    states, (lower, upper) = solution._scene.states, solution._value.basis.box
    if path.shape[1] > 1:
        room = np.maximum(0.3 * np.ptp(path, axis=1), 0.33 * (upper - lower))
        lower, upper = path.min(axis=1) - room, path.max(axis=1) + room
    return np.stack(
        [np.maximum(lower, np.r_[0, states.lower]), np.minimum(upper, np.r_[np.inf, states.upper])]
    )


def _draw_functions(panel: Axes, model: Model, grid: np.ndarray, shown: list[int]) -> None:
    system = model.system
    for function, style, label, inside in (
        (system.constraint, _OBSTACLE, "constraint", [1e-300, np.inf]),
        (system.target_levels if model.target_function else None, _TARGET, "target", [-np.inf, 0]),
    ):
        levels = np.zeros(0) if function is None else function.on_host(grid)
        if len(levels):
            worst = np.nan_to_num(levels.max(axis=0))
            limits = np.clip(inside, min(worst.min(), 0) - 1, max(worst.max(), 0) + 1)
            panel.contourf(
                *grid[shown], worst, limits, colors=[style["facecolor"]], zorder=style["zorder"]
            )
            panel.fill([], [], label=label, **style)
    if 0 in shown:
        return
    # The drift is the motion averaged over the controls.
    coarse, us = grid[:, 4::8, 4::8], system.candidates
    rates = model.original.at(np, *coarse[..., None], *us.T)[np.array(shown) - 1]
    drift, spans = np.nan_to_num(rates.mean(axis=-1)), np.ptp(grid[shown], axis=(1, 2))
    speed = np.hypot(*(drift / spans[:, None, None])).max()
    if abs(drift).max() > 0.05 * np.nanmax(abs(rates)):
        arrows: dict[str, Any] = {
            "angles": "xy",
            "scale_units": "xy",
            "scale": 18 * speed,
            "width": 0.003,
        }
        panel.quiver(*coarse[shown], *drift, color="0.15", alpha=0.55, zorder=2, **arrows)
        panel.plot(
            [], [], marker=r"$\rightarrow$", color="0.3", linestyle="", markersize=10, label="drift"
        )


def _draw_set(
    panel: Axes,
    shape: Box | Ball,
    shown: list[int],
    view: np.ndarray,
    anchor: np.ndarray | None,
    **style: Any,
) -> None:
    """The set's slice through `anchor`; without one, its shadow on the map."""
    size = view.shape[1] - 1
    hidden = [row for row in range(1, size + 1) if row not in shown and anchor is not None]
    lower, upper = np.full((2, size + 1), [[-np.inf], [np.inf]])
    if isinstance(shape, Ball):
        axes, center = counted_axes(shape, size)
        rows = [1 + axis for axis in axes]
        away = sum(
            (anchor[r] - c) ** 2
            for r, c in zip(rows, center, strict=True)
            if r in hidden and anchor is not None
        )
        if away > shape.radius**2:
            return
        radius = np.sqrt(shape.radius**2 - away)
        lower[rows], upper[rows] = center - radius, center + radius
        if set(shown) <= set(rows) and radius > 0.01 * np.ptp(view, axis=0)[shown].min():
            panel.add_patch(Circle(tuple((lower[shown] + upper[shown]) / 2), radius, **style))
            return
    else:
        lower[1:], upper[1:] = shape.lower, shape.upper
        if anchor is not None and np.any((anchor < lower)[hidden] | (anchor > upper)[hidden]):
            return
    spans = np.ptp(view, axis=0)[shown]
    low, high = (
        np.clip(end[shown], view[0, shown] - spans, view[1, shown] + spans)
        for end in (lower, upper)
    )
    thin = high - low < 0.02 * spans
    if thin.all():
        panel.plot(
            *(low + high) / 2,
            "*",
            color=style["edgecolor"],
            markersize=13,
            zorder=7,
            label=style["label"],
        )
    else:
        panel.add_patch(
            Rectangle(tuple(low), *(high - low), linewidth=3 if thin.any() else 1, **style)
        )
