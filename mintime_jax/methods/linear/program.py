"""Whether the target is within reach at a given time, on a grid that grows where it matters.

For a bound, the limits are imposed on means under hat functions: their multipliers are then prices
that are continuous in time. For a path they are imposed at samples, with margins. Either way, a
row joins the program only once a solution has broken it.
"""

import copy
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from jaxtyping import Float

from ...model.scales import distance_to_target
from ...runtime.clock import Clock
from . import conic
from .plant import Plant
from .settings import SETTINGS
from .steps import Rows, Steps
from .target import Target

_BROKEN = 1e-9  # of a row's width
_NOISE = 1e-9  # of an input
_STILL = 1e-3  # of a state's size in the survey: its unit, if nothing has moved it
_NEAR = 0.3  # of the scale to 1; from there on, it must be one function of the time


class Optimum(NamedTuple):
    steps: Steps
    scale: float
    start: np.ndarray
    inputs: Float[np.ndarray, "steps inputs"]  # divided by the scale, if that is over 1
    states: Float[np.ndarray, "steps+1 n"]
    levels: Float[np.ndarray, "stations limits"]  # in their widths
    covector: np.ndarray  # the costate at the end
    prices: Float[np.ndarray, "stations limits"]  # the multipliers of the limits
    end_prices: np.ndarray  # and of the target's sides
    widths: Float[np.ndarray, " limits"]

    @property
    def time(self) -> float:
        return float(self.steps.knots[-1])

    @property
    def arrives(self) -> bool:
        return self.scale >= 1


class Program:
    """It keeps its grid and its rows from one time to the next."""

    def __init__(self, plant: Plant, clock: Clock) -> None:
        self.plant, self.model, self.clock, linear = plant, plant.model, clock, plant.linear
        is_frozen = linear.rates.is_varying.any() or linear.limits.is_varying.any()
        level = SETTINGS.level_in_time if is_frozen else SETTINGS.first_level
        self.levels, self.is_strict, self.effort = np.full(2**level, level), False, 0.0
        self.unit = self._unit(np.zeros(plant.size))
        self.target = Target(plant)
        self.watched = np.zeros((2**level + 1, len(linear.limits.matrix)), bool)
        sides = len(self.target.half_widths)
        self.watched_sides = np.arange(sides) % (1 + sides // SETTINGS.first_sides) == 0
        self.margins: np.ndarray | None = None  # at each station of a path
        self.errors: np.ndarray | None = None  # of the frozen motion, at each place

    def strict(self) -> "Program":
        """The program for a path, on the same grid."""
        other, shape = copy.copy(self), (len(self.levels), SETTINGS.samples + 1)
        other.is_strict, other.watched_sides = True, self.watched_sides.copy()
        watched = np.zeros((*shape, self.watched.shape[1]), bool)
        watched[:-1, -1] = self.watched[1:-1]
        other.watched = watched.reshape(shape[0] * shape[1], -1)
        other.margins, other.errors = (
            np.zeros(other.watched.shape),
            np.zeros((*shape, self.plant.size)),
        )
        return other

    def split(self, more: np.ndarray) -> None:
        """Halve each step so many times."""
        parents = np.repeat(np.arange(len(more)), 2**more)
        is_old = np.r_[True, np.diff(parents) > 0][:, None]
        watched = self.watched[parents] & (self.watched[parents + 1] | is_old)
        self.levels, self.watched = (
            (self.levels + more)[parents],
            np.vstack([watched, self.watched[-1]]),
        )

    def solve(self, time: float) -> Optimum | None:
        """`None` if the numbers overflow, or time runs out."""
        with np.errstate(all="ignore"):
            steps, rounds = Steps(self.plant, time, self.levels, is_sampled=self.is_strict), 0
            while (optimum := self._solve(steps)) is not None and not self.clock.expired():
                rounds += 1
                if not self._watch_more(optimum) or rounds > SETTINGS.most_rounds[optimum.arrives]:
                    if abs(optimum.scale - 1) > _NEAR and not self.is_strict:
                        self.unit = self._unit(np.ptp(optimum.states, axis=0))
                    return optimum
        return None

    def _limit_widths(self, time: float) -> np.ndarray:
        return self.plant.widths(self.plant.all_rows(self.plant.linear.limits, time / 2), self.unit)

    def _unit(self, extent: np.ndarray) -> np.ndarray:
        unit = np.maximum(extent, distance_to_target(self.model.system))
        return np.where(unit > 0, unit, _STILL * self.model.survey.size)

    def _conditions(self, steps: Steps) -> tuple[conic.Conditions, np.ndarray]:
        """The pins, the watched sides and the watched limits; and the normals of the first two."""
        plant, target, count, time = self.plant, self.target, len(self.levels), steps.knots[-1]
        sides, side_widths = (array[self.watched_sides] for array in target.sides(time, self.unit))
        ends, (stations, limits) = np.vstack([target.pins, sides]), np.nonzero(self.watched)
        blend, widths = steps.blend[stations].tocoo(), self._limit_widths(time)[limits]
        where, places = np.unravel_index(blend.col, steps.times.shape)
        on_the_way = plant.rows(plant.linear.limits, limits[blend.row], steps.times[where, places])
        if self.errors is not None and self.margins is not None:
            on_the_way[:, -1] += self.margins[stations, limits] * widths
            on_the_way[:, -1] += np.sum(
                on_the_way[:, : plant.size] * self.errors[where, places], axis=1
            )
            ends[:, -1] += ends[:, : plant.size] @ self.errors[-1, -1]
        at_end = np.full(len(ends), count), np.zeros(len(ends), int), ends
        found = steps.condensed(
            Rows(*map(np.concatenate, zip(at_end, (where, places, on_the_way), strict=True)))
        )
        middle, spread = plant.starts
        gains = found.inputs.reshape(len(found.offset), count * plant.count)
        rows = np.column_stack([gains, found.start @ spread, found.offset + found.start @ middle])
        mixing = sparse.csr_array(
            (blend.data, (blend.row, np.arange(blend.nnz))), (len(stations), blend.nnz)
        )
        rows = np.vstack([rows[: len(ends)], mixing @ rows[len(ends) :]])
        pin_widths = (
            np.full(len(target.pinned), target.radius)
            if target.radius
            else self.unit[target.pinned]
        )
        widths = np.r_[pin_widths, side_widths, widths][:, None]
        rows /= widths
        conditions = conic.Conditions(
            rows[:, :-1], rows[:, -1], len(target.pinned), target.radius > 0
        )
        return conditions, ends[:, : plant.size] / widths[: len(ends)]

    def _solve(self, steps: Steps) -> Optimum | None:
        plant, count, (conditions, normals) = self.plant, len(self.levels), self._conditions(steps)
        if not (np.all(abs(conditions.gains) < 1e100) and np.all(abs(conditions.offsets) < 1e100)):
            return None
        scale, unknowns, multipliers, entries = conic.solve(
            plant.inputs, count, conditions, self.clock
        )
        self.effort += SETTINGS.seconds_per_entry * entries
        if not np.isfinite(scale + multipliers.sum() + unknowns.sum()):
            return None
        inputs, offsets = np.split(unknowns / max(scale, 1), [count * plant.count])
        start = np.clip(plant.starts[0] + plant.starts[1] @ offsets, *self.model.starts)
        inputs = inputs.reshape(count, -1)
        # A state that should keep still must not be stirred by the solver's noise.
        held = np.c_[inputs * (abs(inputs).max(axis=0) > _NOISE), np.ones(count)]
        states, levels = steps.simulate(start, held), np.zeros(self.watched.shape)
        widths = self._limit_widths(steps.knots[-1])
        if plant.has_limits:
            places = steps.at_places(states, held) + (0 if self.errors is None else self.errors)
            points = np.dstack([places, np.repeat(held[:, None], places.shape[1], axis=1)])
            values = plant.values(
                plant.linear.limits, steps.times.ravel(), points.reshape(-1, points.shape[2])
            )
            levels = steps.blend @ values / widths
        prices, end_prices = np.zeros(self.watched.shape), np.zeros(len(self.watched_sides))
        _, end_prices[self.watched_sides], prices[self.watched] = np.split(
            multipliers, [conditions.pins, len(normals)]
        )
        covector = -multipliers[: len(normals)] @ normals
        prices, end_prices = (
            prices / widths,
            end_prices / self.target.sides(steps.knots[-1], self.unit)[1],
        )
        return Optimum(
            steps, scale, start, held[:, :-1], states, levels, covector, prices, end_prices, widths
        )

    def _watch_more(self, optimum: Optimum) -> bool:
        """Short of the target, a row may be off by as much as the program's own are."""
        allowed = _BROKEN + 2 * max(1 - optimum.scale, 0)
        rows, widths = self.target.sides(optimum.time, self.unit)
        end = optimum.states[-1] + (0 if self.errors is None else self.errors[-1, -1])
        excess = (rows[:, : len(end)] @ end + rows[:, -1]) / widths * ~self.watched_sides
        broken = np.flatnonzero(excess > allowed)
        self.watched_sides[broken[:: 1 + len(broken) // SETTINGS.first_sides]] = True
        self.watched_sides[broken[np.argsort(-excess[broken])[:4]]] = True
        levels = (optimum.levels + (0 if self.margins is None else self.margins)) * ~self.watched
        # Of the samples in one step, and of the limits, only the worst few.
        levels = levels.reshape(
            len(self.levels) + (not self.is_strict),
            1 + SETTINGS.samples * self.is_strict,
            levels.shape[1],
        )
        worst = levels.max(axis=1)
        least = np.sort(worst, axis=1)[:, -SETTINGS.rows_per_step :].min(axis=1, initial=np.inf)
        groups, limits = np.nonzero((worst > allowed) & (worst >= least[:, None]))
        self.watched[groups * levels.shape[1] + levels.argmax(axis=1)[groups, limits], limits] = (
            True
        )
        return bool(len(broken) or len(groups))
