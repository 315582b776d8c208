"""The path over a slice of the value function, with the sets and the drift."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..errors import InputError, unknown
from ..feedback.controller import value
from ..feedback.simulation import Simulation
from ..model.inputs import scalar
from ..model.model import Model
from ..result.contents import Contents
from .names import drawable
from .path import draw_runs, periods_of
from .sets import OBSTACLE, TARGET, draw_obstacles, draw_set, draw_via, is_round

_MOST_PLACES = 15  # in a title
_BAND = 0.1  # of the map: how far from the path the value function is shown
_MOST_OBLONG = 2.2  # of a map with equal scales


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
    shown = chosen_rows(scene.state_names, axes)
    path_known = path[:, np.isfinite(path).all(axis=0)]
    moment = path_known[0, -1] / 2 if time is None else scalar("time", time)
    anchor = np.r_[moment, [np.interp(moment, path_known[0], row) for row in path_known[1:]]]
    view = _view(solution, path_known)
    if any(is_round(shape, shown, len(scene.start)) for shape in scene.obstacles):
        view = _squarer(view, shown)
    sides = [np.linspace(view[0, row], view[1, row], 121) for row in shown]
    plane = np.stack(np.meshgrid(*sides))
    grid = np.tile(anchor[:, None, None], (1, 121, 121))
    if time is None:
        grid = _beside_path(plane, path_known, shown, np.ptp(view, axis=0))
    grid[shown] = plane
    values = np.array(value(solution._value, grid[0], np.moveaxis(grid[1:], 0, -1)))
    values[np.any(((lower > grid.T) | (upper < grid.T)).T[1:], axis=0)] = np.nan
    # It was fitted to bound the time from the start, and elsewhere may be anything below the truth.
    near = path_known if time is None else anchor[:, None]
    values[_distances(plane, near, shown, np.ptp(view, axis=0)).min(axis=-1) > _BAND] = np.nan
    if np.isfinite(values).any() and np.nanmax(values) > np.nanmin(values):
        least, top = np.nanmin(values), min(np.nanmax(values), 1.5 * upper[0])
        levels = MaxNLocator(14).tick_values(0 if top > 0 else least, top)
        filled = panel.contourf(*sides, values, levels, cmap="YlGnBu", extend="both", alpha=0.75)
        panel.contour(*sides, values, levels, colors="white", linewidths=0.5)
        label = "estimated time to go, near the path"
        panel.figure.colorbar(filled, ax=panel, label=label, format="%.3g", shrink=0.8)
    if solution._model is not None:
        draw_functions(panel, solution._model, grid, shown)
    draw_obstacles(panel, scene.obstacles, shown, view, anchor)
    if scene.target is not None:
        draw_set(panel, scene.target, shown, view, None, label="target", **TARGET)
    draw_via(panel, solution, shown, view)
    if runs is not None:
        draw_runs(panel, runs, periods_of(solution), shown)
    style, label = ("C3-", "path") if solution.attempt is None else ("C3--", "nearest attempt")
    panel.plot(*path[shown], style, linewidth=2.2, zorder=5, label=label)
    panel.plot(
        *path[shown, 0], "ko", markerfacecolor="white", zorder=6, clip_on=False, label="start"
    )
    names = ("time", *map(drawable, scene.state_names))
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
    if 0 not in shown and np.allclose(view, _squarer(view, shown), rtol=1e-12, atol=0):
        panel.set_aspect("equal")
    panel.figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower left", ncols=6, frameon=False
    )


def _beside_path(
    plane: np.ndarray, path: np.ndarray, shown: list[int], spans: np.ndarray
) -> np.ndarray:
    """For each point of the map, a smooth mean of the path's points near it.

    The value function is accurate only near the path, so a slice at one time would mislead.
    """
    weights = (_distances(plane, path, shown, spans) ** 2 + 1e-4) ** -2
    return np.moveaxis(weights @ _thinned(path).T / weights.sum(axis=-1, keepdims=True), -1, 0)


def _distances(
    plane: np.ndarray, path: np.ndarray, shown: list[int], spans: np.ndarray
) -> np.ndarray:
    """From each point of the map to some of the path, in widths of the map."""
    offsets = plane[..., None] - _thinned(path)[shown, None, None]
    return np.linalg.norm(offsets / spans[shown, None, None, None], axis=0)


def _thinned(path: np.ndarray) -> np.ndarray:
    return path[:, :: -(-path.shape[1] // 200)]


def _squarer(view: np.ndarray, shown: list[int]) -> np.ndarray:
    """With its shorter side widened, if equal scales would leave a mere strip."""
    view, spans = view.copy(), np.ptp(view, axis=0)[shown]
    view[:, shown] += np.outer([-0.5, 0.5], np.maximum(spans.max() / _MOST_OBLONG - spans, 0))
    return view


def chosen_rows(names: tuple[str, ...], axes: Any) -> list[int]:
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


def draw_functions(panel: Axes, model: Model, grid: np.ndarray, shown: list[int]) -> None:
    system = model.system
    for function, style, label, inside in (
        (system.constraint, OBSTACLE, "constraint", [1e-300, np.inf]),
        (system.target_levels if model.target_function else None, TARGET, "target", [-np.inf, 0]),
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
