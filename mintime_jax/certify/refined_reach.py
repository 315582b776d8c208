"""The reach of a problem on which equal interval steps blow up.

It keeps the linear part exact, and divides the steps that the rest is too fast for. A side that
nothing bounds is infinite, until the sweep back from the target shows that no such path arrives.
"""

import contextlib

import numpy as np

from ..expression.enclosure import Enclosure
from ..expression.node import ordered
from ..model.model import Model
from .convolution import Convolution
from .reach import OUTWARD, ROUNDING, Faces, Reach, grouped

_FEWEST_STEPS, _MOST_STEPS = 64, 1024
_MOST_ENTRIES = 2**24  # in one matrix for each step
_ATTEMPTS = 6  # at a guess that no path can leave
_MOST_HALVINGS = 7
_LEAST_LENGTH = 50
_MOST_WORK = 1.5e4  # of the divisions in one sweep, in operations; each takes a dozen enclosures
_FIRST_MARGIN = 1e-4  # of a state's size
_INFLATION = 1.3
_FAR = 1e100  # a side beyond this counts as infinite


def refined_reach(model: Model, horizon: float) -> Reach:
    system, times = model.system, np.linspace(0, horizon, _count_of_steps(model, horizon) + 1)
    whole = np.where(model.is_open, OUTWARD * np.inf, [system.lower, system.upper])
    target = np.clip([system.target_lower, system.target_upper], *whole)
    boxes = np.tile(whole, (len(times) - 1, 1, 1))
    sweeps = [(model.starts, 1), (target, -1), (model.starts, 1)]
    if model.is_linear or model.is_large:  # the later ones would add little, or cost much
        del sweeps[1:]
    found = []
    with np.errstate(all="ignore"):
        for seed, sign in sweeps:
            boxes = _Sweep(model, times, sign, np.where(model.periods > 0, whole, seed))(boxes)
            found.append(grouped(times, boxes))
    return Reach(found[0], found[-1])


def _count_of_steps(model: Model, horizon: float) -> int:
    """About a radian of the fastest lasting oscillation for each."""
    modes = np.linalg.eigvals(model.rates.matrix[:, : model.size])
    turning = abs(modes.imag).max(where=abs(modes.imag) > abs(modes.real), initial=0) * horizon
    wanted = min(2 * turning, _MOST_STEPS, _MOST_ENTRIES / model.size**2)
    return 2 ** int(np.log2(max(wanted, _FEWEST_STEPS)))


class _Sweep:
    """Boxes are arrays `[lower, upper]`. Paths start in `box`, and are known to stay in `known`."""

    def __init__(self, model: Model, times: np.ndarray, sign: int, seed: np.ndarray) -> None:
        self.model, self.times, self.sign, self.seed = model, times, sign, seed
        self.rates = Enclosure(model.dynamics)
        self.margin, self.work = np.zeros((2, model.size)), 0
        self.length = max(len(ordered(model.dynamics)), _LEAST_LENGTH)
        self.linear: Convolution | None = None
        if sign > 0 and not model.system.periodic:
            with contextlib.suppress(OverflowError):
                self.linear = Convolution(model, times[-1], len(times) - 1)

    def __call__(self, known: np.ndarray) -> np.ndarray:
        box, boxes = self.seed, known.copy()
        for k in range(len(boxes))[:: self.sign]:
            if np.all(np.isinf(box := self._fed(box))):
                break
            times, box = self.times[k : k + 2], np.clip(box, *known[k])
            found = self._step(times, box, known[k], self.linear, may_fail=self.work < _MOST_WORK)
            boxes[k], box = found or self._divided(times, box, known[k], _MOST_HALVINGS)
            if self.linear is not None:
                box = np.clip(box, *self.linear.advance(times, boxes[k]))
        return boxes

    def _fed(self, box: np.ndarray) -> np.ndarray:
        """A path may arrive at any time, so the target joins each backward step, however short."""
        return _hull(box, self.seed) if self.sign < 0 else box

    def _divided(
        self, times: np.ndarray, box: np.ndarray, known: np.ndarray, halvings: int
    ) -> tuple[np.ndarray, np.ndarray]:
        self.work += self.length
        self.margin, swept, middle = 0 * self.margin, box, times.mean()
        for half in np.array([[times[0], middle], [middle, times[1]]])[:: self.sign]:
            may_fail = halvings > 1 and self.work < _MOST_WORK
            box = np.clip(self._fed(box), *known)
            found = self._step(half, box, known, None, may_fail=may_fail)
            part, box = found or self._divided(half, box, known, halvings - 1)
            swept = _hull(swept, part)
        return swept, box

    def _step(
        self,
        times: np.ndarray,
        box: np.ndarray,
        known: np.ndarray,
        linear: Convolution | None,
        *,
        may_fail: bool,
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Boxes that hold the paths during the step and at its end. Unless it may fail, the faces
        that keep giving way fall back on what is known.
        """
        faces, is_given_up = Faces(self.model, self.rates, times, self.sign), self.model.periods > 0
        floor = ROUNDING * np.nan_to_num(abs(box), posinf=0).max(axis=0) + 1e-290
        margin = self.margin + _FIRST_MARGIN * self.model.survey.size + 4 * floor
        for attempt in range(_ATTEMPTS if may_fail else _ATTEMPTS + box.size + 1):
            guess = np.where(is_given_up, known, np.clip(box + OUTWARD * margin, *known))
            outer, overall = faces.speeds(box, guess)
            growth = faces.length * np.maximum(outer, 0) * (1 + ROUNDING) + floor
            swept = box + OUTWARD * growth
            exact = OUTWARD * np.inf if linear is None else linear.during(times, box, guess)
            swept = np.clip(swept, *exact)
            # No path can be first to leave a guess whose faces none can reach.
            is_reached = ~((OUTWARD * (guess - swept) > 0) | (guess == known))
            moved = np.nan_to_num(OUTWARD * (swept - box), nan=0, posinf=np.inf).clip(0)
            if not is_reached.any():
                self.margin = np.nan_to_num(_INFLATION * moved, posinf=0)
                end = np.clip(box + OUTWARD * faces.moves(overall, growth, floor), *swept)
                return _within(swept, known), _within(end, known)
            if attempt > 1 and np.isfinite(exact).all():  # motion spreads along a stiff chain
                moved = (OUTWARD * (exact - box)).clip(0)
            margin = np.maximum(margin, _INFLATION * moved + 4 * floor)
            is_given_up = is_given_up | (is_reached & (attempt >= _ATTEMPTS - 1))
        return None


def _hull(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.stack([np.minimum(a[0], b[0]), np.maximum(a[1], b[1])])


def _within(box: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Sorting keeps a box where no path is left; any box then holds them all."""
    box = np.where(abs(box) < _FAR, box, OUTWARD * np.inf)
    return np.sort(np.clip(box, *known), axis=0)
