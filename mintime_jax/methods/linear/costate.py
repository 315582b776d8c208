"""From the program's dual to a costate in continuous time, and what the grid loses against it."""

import numpy as np
from numpy.polynomial import chebyshev

from ...certify.linear.margin import Costate, steering
from ...certify.spectral import Spectral
from .plant import Plant, horizon_for
from .program import Optimum
from .settings import SETTINGS

_SAMPLES = 8  # between two knots of either grid
_GENEROUS = 100  # about how far the bound on a state exceeds its extent
_PRICED = 1e-5  # of the margin: a lower multiplier is 0, which an interior point never is


class Adjoint:
    """`p' = prices . limits - p . A`, backward from the end."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.time, linear = plant, 0.0, plant.linear
        degree = SETTINGS.degree if linear.is_steady else SETTINGS.degree_in_time
        varying = None if plant.has_one_matrix else self._matrices
        self.spectral = Spectral(linear.rates.matrix[:, : plant.size], degree, varying)

    def costate(self, optimum: Optimum) -> Costate | None:
        """`None` if it would take too many slabs."""
        self.time, grid, linear = optimum.time, optimum.steps.knots, self.plant.linear
        shortfall = max(abs(1 - optimum.scale), SETTINGS.narrowest)
        is_priced = optimum.prices * optimum.widths > _PRICED * shortfall
        prices = optimum.prices * is_priced / optimum.steps.masses[:, None]
        is_knot = np.convolve(is_priced.any(axis=1), [1, 1, 1], "same") | (not linear.is_steady)
        edges = np.union1d(np.flatnonzero(is_knot), [0, len(grid) - 1])
        weight = _GENEROUS * abs(optimum.states).max(axis=0) + 1e-300
        allowed, p = SETTINGS.residual * shortfall / len(edges), optimum.covector
        knots, series = [self.time], []
        for first, last in zip(edges[-2::-1], edges[:0:-1], strict=True):
            ends = self.time - grid[last], self.time - grid[first]
            forcing = [-self._priced(prices[k], grid[k]) for k in (last, first)]
            for to_go, part in self.spectral.slabs(p, ends, np.array(forcing), weight, allowed):
                knots.append(grid[first] if to_go == ends[1] else self.time - to_go)
                series.append(part * (-1) ** np.arange(len(part))[:, None])
                p = part.sum(axis=0)
                if len(series) > SETTINGS.most_slabs or not np.all(abs(p) < 1e100):
                    return None
        times = np.array(knots[::-1])
        at_knots = np.zeros((len(times), prices.shape[1]))
        for limit in np.flatnonzero(is_priced.any(axis=0)):
            at_knots[:, limit] = np.interp(times, grid, prices[:, limit]).clip(0)
        lines = np.stack([at_knots[1:] + at_knots[:-1], at_knots[1:] - at_knots[:-1]], axis=1) / 2
        end_prices = optimum.end_prices[len(optimum.end_prices) - len(linear.ends.matrix) :]
        return Costate(horizon_for(self.time), times, np.array(series[::-1]), lines, end_prices)

    def _priced(self, prices: np.ndarray, time: float) -> np.ndarray:
        chosen = np.flatnonzero(prices)
        rows = self.plant.rows(self.plant.linear.limits, chosen, np.full(len(chosen), time))
        return prices[chosen] @ rows[:, : self.plant.size]

    def _matrices(self, to_go: np.ndarray) -> np.ndarray:
        return self.plant.matrices(self.time - to_go)


def losses(plant: Plant, costate: Costate, grid: np.ndarray) -> np.ndarray:
    """Of margin, on each step of the grid, by holding the controls."""
    model, knots = plant.model, costate.knots
    states = np.zeros((2, len(knots) - 1, plant.size))  # they only bear on nonlinear terms
    with np.errstate(all="ignore"):
        pulls = steering(model, plant.linear, costate, states).series[..., plant.size : -1]
    edges = np.union1d(knots, grid)
    lengths = np.repeat(np.diff(edges) / _SAMPLES, _SAMPLES)
    times = np.cumsum(lengths) - lengths / 2
    slabs, steps = (
        np.searchsorted(each, times).clip(1, len(each) - 1) - 1 for each in (knots, grid)
    )
    places = 2 * (times - knots[slabs]) / np.diff(knots)[slabs] - 1
    basis = chebyshev.chebvander(places, pulls.shape[1] - 1)
    pulls = np.einsum("st,stm->sm", basis, pulls[slabs]) @ plant.inputs.steer.T * lengths[:, None]
    held = np.zeros((len(grid) - 1, plant.count))
    np.add.at(held, steps, pulls)
    free = np.bincount(steps, plant.inputs.most(pulls), len(held))
    return np.nan_to_num(free - plant.inputs.most(held), posinf=0).clip(0)
