"""The chart of a voyage: land, wind or current, isochrones and the route."""

import dataclasses

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..model.problem import Problem
from ..plot.figure import new_figure
from ..plot.map import draw_obstacles
from ..result.solution import Solution
from .boat import Boat
from .isochrones import Arrivals, arrivals
from .log import Log
from .places import Place, later, show_time
from .sea import Sea

_LAND = "#e3d3a4"
_SIDE = 140  # points each way, for the isochrones
_ARROWS = 16  # likewise


def draw(problem: Problem, sea: Sea, boat: Boat, solution: Solution, log: Log | None) -> Figure:
    ends = np.transpose([solution._scene.start, getattr(problem.target, "lower", problem.start)])
    shown = ends if log is None else log.places
    stretch = 1 / np.cos(np.radians(shown[1].mean()))
    room = 0.3 * (np.ptp(shown, axis=1) / [stretch, 1] + 1e-3).max() * np.array([stretch, 1])
    view = np.clip([shown.min(axis=1) - room, shown.max(axis=1) + room], *sea.window)
    figure = new_figure((9, 8))
    panel = figure.subplots()
    panel.set(xlim=view[:, 0], ylim=view[:, 1], aspect=stretch, facecolor="#eef6fb")
    for coast in sea.coasts:
        land = np.ma.masked_equal(coast.is_land.T, False)
        panel.pcolormesh(*coast.edges, land, cmap=ListedColormap([_LAND]), zorder=2)
    if sea.coasts:
        panel.fill([], [], color=_LAND, label="land")
    draw_obstacles(panel, solution._scene.obstacles, [1, 2], np.c_[[0, 1], view], np.zeros(3))
    reached = arrivals(dataclasses.replace(sea, window=view), boat, Place(*ends[:, 0]), _SIDE)
    _draw_isochrones(panel, reached, min(1.05 * solution.upper_bound, sea.hours))
    _draw_flows(panel, sea, reached)
    title = f"{solution.lower_bound:.4g} h ≤ fastest passage ≤ {solution.upper_bound:.4g} h"
    if log is not None:
        panel.plot(*log.places, "C3.-", linewidth=2, markersize=5, zorder=5, label="route")
        title += f"\n{show_time(log.departure)} to {show_time(later(log.departure, log.hours[-1]))}"
    panel.plot(*ends[:, 0], "ko", markerfacecolor="white", zorder=6, label="start")
    panel.plot(*shown[:, -1], "*", color="darkgreen", markersize=14, zorder=6, label="destination")
    panel.xaxis.set_major_formatter(_degrees("EW"))
    panel.yaxis.set_major_formatter(_degrees("NS"))
    panel.set(title=title, xlabel="Not for navigation")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _degrees(letters: str) -> FuncFormatter:
    def label(value: float, _: int) -> str:
        angle = 180 - (180 - value) % 360
        return f"{abs(angle):.5g}°{letters[bool(angle < 0)]}"

    return FuncFormatter(label)


def _draw_isochrones(panel: Axes, reached: Arrivals, last: float) -> None:
    levels = np.array(MaxNLocator(10, steps=[1, 2, 3, 5, 6, 10]).tick_values(0, last or 1))[1:]
    hours = np.ma.masked_invalid(reached.hours)
    lines = panel.contour(*reached.places, hours, levels, colors="C0", linewidths=0.8, zorder=1)
    panel.clabel(lines, fmt="%g h", fontsize="small")
    panel.plot([], [], "C0", linewidth=0.8, label="isochrones (estimated)")


def _draw_flows(panel: Axes, sea: Sea, reached: Arrivals) -> None:
    """Each as it is when the boat can first be there."""
    step = _SIDE // _ARROWS
    for tables, first in ((sea.wind, step // 4), (sea.current, 3 * step // 4)):
        some = np.s_[..., first::step, first::step]
        is_reached = np.isfinite(reached.hours[some])
        places, hours = reached.places[some][:, is_reached], reached.hours[some][is_reached]
        flow = sea.flow(np, tables, np.minimum(hours, sea.hours), places)
        if flow and tables is sea.wind:
            panel.barbs(
                *places, *flow, length=5, linewidth=0.6, color="0.35", flip_barb=places[1] < 0
            )
            panel.plot([], [], color="0.35", linewidth=0.6, label="wind on arrival there, knots")
        elif flow and (fastest := np.hypot(*flow).max(initial=0)) > 0:
            panel.quiver(*places, *flow, color="teal", scale=1.3 * _ARROWS * fastest, width=0.003)
            label = f"current on arrival there, up to {fastest:.2g} knots"
            panel.plot([], [], marker=r"$\rightarrow$", color="teal", linestyle="", label=label)
