"""The cutting-plane loop for one basis: a proximal master problem against the oracle.

The plain loop, with exact QPs, does not converge against a sharp oracle. Here one number,
the `level`, sets the proximal weight and the QP's duality gap, and falls as violations do.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...model.domain import Boxes, exits, target_images
from ...model.model import Model
from ...value.function import ValueFunction
from .ascent import EXIT, PATH
from .cuts import Cuts, Pool, new_cuts
from .master import solve_master
from .oracle import Found, Question, find_violations

_MOMENTUM = 0.8  # of the proximal centre; without it the estimate creeps for many iterations
_COASTING = 3e-3  # the level from which steps are regular enough to be extrapolated
_STIFFER = 10.0  # once settling: while V moves freely, each step breaks the inequality anew
_PROXIMAL = 1.5  # times the level's root; with a weight proportional to it, V jumps about
_DUALITY_GAP = 0.2  # times the level; it keeps slack where that is free, and more inflates V
_CAP = 1.02  # on the estimate, in horizons; without it the first QPs are nearly unbounded
_READY = 60  # times the level: a violation below this lets the level fall
_FALL = 0.3  # so that early iterates are cheap and coarse, and late ones precise
_FIRST_LEVEL, _INHERITED_LEVEL = 0.3, 0.01  # from nothing, and from another level's result
_CONFINED = 0.3  # the share of the estimate that the box's edge must hold down to matter
_RETRIES = (1, 10, 1000)  # times the level
_SEEDS = 128  # of the oracle's ascent, beside its samples
_SAME_CUT = 1e-3  # of the domain's width
_AT_ONCE = 1024  # points


class Settings(NamedTuple):
    samples: int
    regularisation: float
    single_precision: bool
    focus: float = 0.0
    focus_from: float = np.inf  # the level below which the focus applies


class Progress(NamedTuple):
    """Violations are sampled, and relative to the horizon."""

    estimate: float
    path_violation: float
    target_violation: float

    @property
    def violation(self) -> float:
        return self.path_violation + self.target_violation


class CuttingPlane:
    def __init__(
        self,
        model: Model,
        value: ValueFunction,
        active: np.ndarray,
        tube: Boxes,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        """Coefficients outside `active` stay zero, so that several degrees share one shape."""
        self.model, self.value, self.active = model, value, active
        self.settings, self.rng = settings, rng
        self.time_unit = float(value.basis.box[1][0])
        self.pool = Pool(model.system, value, active, self.time_unit)
        self.restrict(tube, self.time_unit)
        self.level, self.iterations = _FIRST_LEVEL, 0
        self._before = np.zeros(value.size)  # the iterate before the latest
        self.progress = Progress(0.0, np.inf, np.inf)
        self._samples = self._spread_points(4 * value.size + 256)
        self._metric = self._measure_metric()

    def restrict(self, tube: Boxes, horizon: float) -> None:
        """Impose the inequalities on this part of `tube`. Cuts outside it are dropped."""
        self.tube = tube = tube.until(horizon)
        self.horizon = horizon
        self.domain = tube.within(*self.value.basis.box)
        images = [boxes for _, boxes in target_images(self.model, self.domain)]
        self.regions = [self.domain] + [
            Boxes(*np.concatenate([np.stack(tube)[:, :0], *map(np.stack, parts)], axis=1))
            for parts in (images, exits(tube, *self.value.basis.box))
        ]
        self.pool.keep(np.flatnonzero(self._belongs(self.pool.cuts)))

    @property
    def focus(self) -> float:
        return self.settings.focus if self.level < self.settings.focus_from else 0.0

    @property
    def is_confined(self) -> bool:
        """Whether the edge of the value function's box, not the target, holds the estimate down."""
        cuts = self.pool.cuts
        return bool(cuts.multipliers[cuts.kinds == EXIT].sum() > _CONFINED)

    def add_cuts(self, cuts: Cuts) -> None:
        """Those of them that lie where the inequalities are imposed."""
        self.pool.add(cuts.take(np.flatnonzero(self._belongs(cuts))))

    def start_from(self, earlier: ValueFunction) -> None:
        """From the nearest fit to another level's result."""
        points = np.hstack([self._samples, self.pool.cuts.points[:, : len(self._samples)].T])
        points = np.clip(points.T, *earlier.basis.box).T
        normal, right = 1e-7 * self._metric, np.zeros(self.value.size)
        for part in np.array_split(points, -(-points.shape[1] // _AT_ONCE), axis=1):
            wanted = earlier.coefficients @ earlier.rows(part, part)[0]
            rows = self.value.rows(part, part)[0] * self.active[:, None]
            normal += rows @ rows.T / points.shape[1]
            right += rows @ wanted / points.shape[1]
        fit = scipy.linalg.cho_solve(scipy.linalg.cho_factor(normal), right)
        self.value, self.level = dataclasses.replace(self.value, coefficients=fit), _INHERITED_LEVEL

    def step(
        self, hints: Found, tolerance: float, effort: int = 1, *, settle: bool = False
    ) -> Progress:
        """Solve the master problem, then cut its solution off. The oracle also climbs from `hints`.

        `effort` multiplies the number of samples. To `settle` is to give up on a higher estimate:
        the value function then moves little more than its cuts demand, and so breaks few others.
        """
        if self.iterations:
            self.advance(settle=settle)
        self.iterations += 1
        estimate = float(self.pool.anchor @ self.value.coefficients)
        found = self._separate(estimate, hints, effort)
        on_path = found.kinds == PATH
        worst = [np.max(found.violations[kind], initial=0) for kind in (on_path, ~on_path)]
        self.progress = Progress(estimate, float(worst[0]), float(worst[1]))
        if self.progress.violation < _READY * self.level and self.iterations > 1:
            self.level = max(_FALL * self.level, min(tolerance, self.level))
        return self.progress

    def advance(self, *, settle: bool = False) -> None:
        """Move to the master problem's solution."""
        latest = self.value.coefficients / self.time_unit
        move, self._before = latest - self._before, latest
        coasts = self.level < _COASTING and self.pool.anchor @ move > 0 and not settle
        centre = latest + _MOMENTUM * coasts * move
        cap = _CAP * self.horizon / self.time_unit
        rows = self.pool.master_rows(centre, cap, self.focus)
        # A failed QP is tried again nearer the last iterate and further from the boundary.
        for level in self.level * np.array(_RETRIES):
            proximal = (_STIFFER if settle else 1) * _PROXIMAL * np.sqrt(level) * self._metric
            hessian = proximal + self.settings.regularisation * self._metric
            outcome = solve_master(
                hessian, -rows.anchor - proximal @ centre, rows, centre, _DUALITY_GAP * level
            )
            if np.isfinite(outcome.solution).all() and outcome.error < max(level, 1e-3):
                coefficients = self.time_unit * outcome.solution * self.active
                self.value = dataclasses.replace(self.value, coefficients=coefficients)
                self.pool.rescore(outcome.leverages, outcome.multipliers)
                return
        # Zero satisfies every cut, so it is always a place to begin again.
        self.value = dataclasses.replace(self.value, coefficients=0 * centre)
        self.level = _FIRST_LEVEL

    def _separate(self, estimate: float, hints: Found, effort: int) -> Found:
        cuts = self.pool.cuts
        chosen = self.rng.permutation(len(hints.kinds))[: _SEEDS // 2]
        # The cuts that bind mark where the next violations will appear.
        priority = np.where(cuts.scores > 1, 0, cuts.scores) * self.rng.exponential(
            size=len(cuts.scores)
        )
        binding = np.argsort(-priority)[: _SEEDS - len(chosen)]
        unknown = np.full((self.model.system.controls.size, _SEEDS), np.nan)
        spares = np.vstack([self._samples[:, :_SEEDS], unknown])
        points = np.hstack([hints.points[:, chosen], cuts.points[binding].T, spares])
        kinds = np.r_[hints.kinds[chosen], cuts.kinds[binding], np.full(_SEEDS, PATH)]
        before, after = find_violations(
            Question(self.model.system, self.value, self.time_unit, estimate, self.focus),
            self.regions,
            Found(points, None, kinds),
            self.rng,
            samples=self.settings.samples,
            single_precision=self.settings.single_precision,
            effort=effort,
        )
        found = Found(*(np.concatenate(pair, axis=-1) for pair in zip(after, before, strict=True)))
        # The first cuts need not be violated: any will keep the first solution in check.
        order = np.argsort(-found.violations)
        order = order[found.violations[order] > (0 if self.iterations > 1 else -np.inf)]
        hull, controls = self.domain.hull(), self.model.system.controls
        widths = np.r_[(hull.upper - hull.lower)[0], 20 * (controls.upper - controls.lower)]
        cells = np.round(found.points[:, order].T / (_SAME_CUT * widths + 1e-300))
        keys = np.column_stack([cells, found.kinds[order]])
        order = order[np.sort(np.unique(keys, axis=0, return_index=True)[1])]
        # Each inequality gets its own quota, as their violations differ in size.
        on_path, quota = found.kinds[order] == PATH, self.pool.capacity // 5
        order = np.r_[order[on_path][:quota], order[~on_path][: quota // 4]]
        self.pool.add(new_cuts(found.points[:, order].T, found.kinds[order]))
        return found

    def _belongs(self, cuts: Cuts) -> np.ndarray:
        belongs = np.zeros(len(cuts.kinds), bool)
        for kind, boxes in enumerate(self.regions):
            z = cuts.points[cuts.kinds == kind][:, None, : boxes.lower.shape[1]]
            belongs[cuts.kinds == kind] = np.all(
                (boxes.lower <= z) & (z <= boxes.upper), axis=2
            ).any(axis=1)
        return belongs

    def _spread_points(self, count: int) -> np.ndarray:
        """Columns over the domain, and a quarter of them evenly over the cells of the basis."""
        boxes = self.rng.integers(self.domain.size, size=count)
        points = self.rng.uniform(self.domain.lower[boxes], self.domain.upper[boxes]).T
        for row, axis in zip(points, self.value.basis.axes, strict=True):
            cells = self.rng.uniform(0, axis.cells, count // 4)
            row[-len(cells) :] = np.interp(cells, np.arange(axis.cells + 1), axis.breaks)
        return points

    def _measure_metric(self) -> np.ndarray:
        """The quadratic form that gives the mean of `V**2 + |grad V|**2`, in scaled variables."""
        lower, upper = self.value.basis.box
        metric = np.zeros((self.value.size,) * 2)
        for part in np.array_split(self._samples, -(-self._samples.shape[1] // _AT_ONCE), axis=1):
            # Random signs make the cross terms cancel on average.
            directions = self.rng.choice([-0.5, 0.5], part.shape) * (upper - lower)[:, None]
            rows = np.nan_to_num(self.value.rows(part, directions).sum(axis=0), posinf=0, neginf=0)
            metric += rows @ rows.T / self._samples.shape[1]
        metric *= np.outer(self.active, self.active)
        diagonal = np.diag(metric)
        return metric + np.diag(
            1e-4 * diagonal + 1e-6 * np.median(diagonal[self.active]) + ~self.active
        )
