"""Routes for a body among walls, by a wavefront that keeps the first arrival in each cell.

Unlike the roadmap it follows the dynamics, so it knows where to turn and where to reverse. The
grid limits it to a few states.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ...paths.ground import Ground
from ...paths.motion import Motion
from ...runtime.clock import Clock
from .settings import FRONT as SETTINGS

States = Float[np.ndarray, "n count"]


def routes(ground: Ground, rng: np.random.Generator, clock: Clock) -> list[Motion]:
    """Distinct ones that end near the target, the fastest first."""
    front, found = _Front(ground, rng), list[Motion]()
    for ends in front.spread(clock):
        for end in ends:
            motion = front.traced(end)
            if all(front.distance(motion, other) > SETTINGS.distinct for other in found):
                found.append(motion)
        is_late = found and len(front.layers) * front.step > SETTINGS.slowest * found[0].time
        if is_late or len(found) >= SETTINGS.most_routes:
            break
    return found[: SETTINGS.most_routes]


class _Front:
    def __init__(self, ground: Ground, rng: np.random.Generator) -> None:
        model, system = self.model, self.system = ground.model, ground.model.system
        self.window = np.where(model.periods > 0, [system.lower, system.upper], ground.window)
        controls = system.controls
        self.controls = controls.lattice(controls.continuous, SETTINGS.controls).T
        xs = rng.uniform(self.window[0], self.window[1], (SETTINGS.probes, model.size)).T
        speeds = np.quantile(abs(self._rates(0.0, *self._paired(xs))), 0.9, axis=1)
        # Cells that the controls cross about equally fast, unless that leaves a state too few.
        crossings = np.ptp(self.window, axis=0) / np.maximum(speeds, 1e-300)
        crossings = np.clip(crossings, *crossings.min() * np.array([1, SETTINGS.aspect]))
        self.step = float(np.prod(crossings) / SETTINGS.cells) ** (1 / model.size)
        self.shape = np.maximum(np.round(crossings / self.step), 1).astype(int)
        self.cell, self.step = np.ptp(self.window, axis=0) / self.shape, SETTINGS.stride * self.step
        self.is_seen = np.zeros(self.shape.prod(), bool)
        # The states after each step; and for each, the control and the state before.
        self.layers = [(system.start[:, None], np.zeros(1, int), np.zeros(1, int))]

    def spread(self, clock: Clock) -> Iterator[np.ndarray]:
        """Step by step, the states that have come near the target, the nearest first."""
        while (xs := self.layers[-1][0]).size and not clock.expired():
            time = self.step * (len(self.layers) - 1)
            if len(self.layers) > SETTINGS.most_steps:
                return
            xs, us = self._paired(xs)
            middle = xs + self.step / 2 * self._rates(time, xs, us)
            ends = xs + self.step * self._rates(time + self.step / 2, middle, us)
            places = (np.stack(self.system.wrap(np, list(ends))).T - self.window[0]) / self.cell
            kept = np.flatnonzero(np.all((places >= 0) & (places < self.shape), axis=1))
            cells = np.ravel_multi_index(tuple(places[kept].astype(int).T), self.shape.tolist())
            kept, cells = kept[~self.is_seen[cells]], cells[~self.is_seen[cells]]
            for share, points in ((1.0, ends), (0.5, middle)):
                is_free = self._is_free(time + share * self.step, points[:, kept], us[:, kept])
                kept, cells = kept[is_free], cells[is_free]
            # Of several in one cell, the one that has come furthest is likely ahead.
            order = np.argsort(-np.linalg.norm((ends - xs)[:, kept].T / self.cell, axis=1))
            cells, firsts = np.unique(cells[order], return_index=True)
            self.is_seen[cells], kept = True, kept[order[firsts]]
            self.layers.append((ends[:, kept], *np.divmod(kept, self.controls.shape[1])[::-1]))
            misses = self._misses(time + self.step, ends[:, kept])
            yield np.argsort(misses)[: min(np.sum(misses < SETTINGS.near), SETTINGS.most_routes)]

    def traced(self, end: int) -> Motion:
        xs, us = [], []
        for states, controls, parents in self.layers[::-1]:
            xs.append(states[:, end])
            us.append(self.controls[:, controls[end]])
            end = parents[end]
        ts = self.step * np.arange(len(xs))
        center = self.system.controls.center
        held = np.where(
            np.isin(range(len(center)), self.system.controls.listed), 1, SETTINGS.inward
        )
        points = np.vstack([ts, np.transpose(xs[::-1])])
        return Motion.through(points, ts, center + held * (np.array(us[-2::-1]) - center))

    def distance(self, one: Motion, other: Motion) -> float:
        """The furthest that they are apart at the same share of their times, in windows."""
        shares = np.linspace(0, 1, 17)
        a, b = (m.nodes[(shares * (len(m.nodes) - 1)).astype(int), -1, 1:] for m in (one, other))
        return float(np.max(abs(a - b) / np.ptp(self.window, axis=0)))

    def _paired(self, xs: States) -> tuple[States, np.ndarray]:
        return np.repeat(xs, self.controls.shape[1], axis=1), np.tile(self.controls, xs.shape[1])

    def _points(self, time: float, xs: States, us: np.ndarray) -> np.ndarray:
        return np.vstack([np.full(xs.shape[1], time), *self.system.wrap(np, list(xs)), us])

    def _rates(self, time: float, xs: States, us: np.ndarray) -> States:
        return np.nan_to_num(self.system.dynamics.on_host(self._points(time, xs, us)))

    def _is_free(self, time: float, xs: States, us: np.ndarray) -> np.ndarray:
        points, system = self._points(time, xs, us), self.system
        levels = np.vstack([system.constraint.on_host(points), system.mixed.on_host(points)])
        is_free = np.all(levels <= 0, axis=0)
        if len(self.model.crowd) and len(is_free):
            rows, _, depths = self.model.crowd.depths(xs.T)
            is_free[rows[depths > 0]] = False
        return is_free

    def _misses(self, time: float, xs: States) -> np.ndarray:
        """In cells. A target that is given by a function must be met."""
        system = self.system
        near = np.transpose(system.near_target(np, list(xs))).reshape(xs.T.shape)
        offsets = (near - np.clip(near, system.target_lower, system.target_upper)) / self.cell
        misses = np.linalg.norm(offsets, axis=1)
        if self.model.target is None:
            levels = system.target_levels.on_host(self._points(time, xs, xs[:0]))
            return np.where(np.all(levels <= 0, axis=0), misses, np.inf)
        return misses
