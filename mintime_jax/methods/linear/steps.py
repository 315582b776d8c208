"""The exact motion under inputs that are held on steps, each the time over a power of two."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from jaxtyping import Float, Int

from ...model.exponential import Phi, phi_functions
from .plant import Plant
from .settings import SETTINGS


class Rows(NamedTuple):
    """Linear functions of `(x, v, 1)`, each at a place in a step. One step more is the end."""

    steps: Int[np.ndarray, " rows"]
    places: Int[np.ndarray, " rows"]
    functions: Float[np.ndarray, "rows n+inputs+1"]


class Condensed(NamedTuple):
    """The same functions, of the start and of all inputs."""

    start: Float[np.ndarray, "rows n"]
    inputs: Float[np.ndarray, "rows steps inputs"]
    offset: Float[np.ndarray, " rows"]


class Steps:
    """Limits are imposed at stations, each of which blends some places in the steps.

    With `is_sampled`, places and stations are the same even samples. Otherwise a station is the
    mean under the hat function of a knot, and the two places of a step are the halves of two hats.
    A control may jump, so a limit on one has the plain mean of each step instead.
    """

    def __init__(self, plant: Plant, time: float, levels: np.ndarray, *, is_sampled: bool) -> None:
        self.size, self.is_sampled = plant.size, is_sampled
        self.knots, self.lengths = time * np.r_[0, np.cumsum(0.5**levels)], time * 0.5**levels
        parts = SETTINGS.samples if is_sampled else 1
        shares = np.linspace(0, 1, parts + 1) if is_sampled else np.array([1 / 3, 2 / 3])
        self.times = self.knots[:-1, None] + self.lengths[:, None] * shares
        matrices, self.pushes = plant.dynamics(self.knots)
        finer = levels + round(np.log2(parts))
        orders = 1 + 2 * (plant.has_limits and not is_sampled)
        if plant.has_one_matrix:
            ladder = [phi_functions(matrices * time * 0.5 ** finer.max(), orders)]
            while len(ladder) <= finer.max() - levels.min():
                ladder.append(ladder[-1].doubled())
            whole, self.part = ([ladder[k] for k in finer.max() - each] for each in (levels, finer))
        else:
            scaled = matrices * self.lengths[:, None, None]
            batches = (phi_functions(scaled / k, orders) for k in (1, parts))
            whole, self.part = (list(map(Phi, b.change, b.means.swapaxes(0, 1))) for b in batches)
        self.changes = [phi.change for phi in whole]
        steps = zip(whole, self.lengths, self.pushes, strict=True)
        self.drives = [length * (phi.means[0] @ push) for phi, length, push in steps]

    @property
    def masses(self) -> np.ndarray:
        """The integral of each hat."""
        return np.convolve(self.lengths, [0.5, 0.5])

    @functools.cached_property
    def blends(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """From places to stations: for a limit on the states, and for one on a control too."""
        places = np.arange(self.times.size)
        if self.is_sampled:
            return (same := sparse.eye_array(len(places), format="csr")), same
        steps, knots, shape = places // 2, (places + 1) // 2, (len(self.knots), len(places))
        hats = sparse.csr_array(
            (self.lengths[steps] / 2 / self.masses[knots], (knots, places)), shape
        )
        return hats, sparse.csr_array((np.full(len(places), 0.5), (steps, places)), shape)

    def condensed(self, rows: Rows) -> Condensed:
        """By the adjoint, from the last step to the first."""
        size, count, order = self.size, len(self.lengths), np.argsort(-rows.steps, kind="stable")
        steps, places, functions = (field[order] for field in rows)
        carried = functions[:, :size].copy()
        gains = np.zeros((len(order), count, self.pushes.shape[2]))
        after = np.searchsorted(-steps, -np.arange(-1, count))  # how many rows, for each step
        for k in reversed(range(count)):
            later, own = slice(after[k + 1]), slice(after[k + 1], after[k])
            gains[later, k] = carried[later] @ self.drives[k]
            carried[later] += carried[later] @ self.changes[k]
            if after[k] > after[k + 1]:
                carried[own], pushed = self._back_to_knot(k, carried[own], places[own])
                gains[own, k] = functions[own, size:] + self.lengths[k] * pushed @ self.pushes[k]
        back = np.argsort(order)
        offset = gains[..., -1].sum(axis=1) + functions[:, -1] * (steps == count)
        return Condensed(carried[back], gains[back, :, :-1], offset[back])

    def simulate(
        self, start: np.ndarray, inputs: Float[np.ndarray, "steps inputs+1"]
    ) -> np.ndarray:
        """The states at the knots."""
        states = [start]
        for change, drive, held in zip(self.changes, self.drives, inputs, strict=True):
            states.append(states[-1] + (change @ states[-1] + drive @ held))
        return np.array(states)

    def at_places(
        self, states: np.ndarray, inputs: np.ndarray
    ) -> Float[np.ndarray, "steps places n"]:
        found = np.repeat(states[:-1, None], self.times.shape[1], axis=1)
        for k, (phi, held) in enumerate(zip(self.part, inputs, strict=True)):
            pushed = phi.means @ (self.lengths[k] * self.pushes[k] @ held)
            if not self.is_sampled:
                mean, early = phi.means[:2] @ states[k] + pushed[1:]
                found[k] = 2 * early, 2 * (mean - early)
            for place in range(SETTINGS.samples * self.is_sampled):
                x = found[k, place]
                found[k, place + 1] = x + (phi.change @ x + pushed[0] / SETTINGS.samples)
        return found

    def _back_to_knot(
        self, k: int, rows: np.ndarray, places: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Functions of the state there, as ones of the step's first state and of its push."""
        phi, pushed = self.part[k], np.zeros(rows.shape)
        if not self.is_sampled:
            means = rows @ phi.means
            halves = 2 * np.where(places[:, None] == 0, means[1:], means[:2] - means[1:])
            return halves[0], halves[1]
        for place in range(places.max()):
            going = places > place
            pushed[going] += rows[going] @ phi.means[0] / SETTINGS.samples
            rows[going] += rows[going] @ phi.change
        return rows, pushed
