"""Fitting one level of the ladder: cutting planes, guided by the paths that are known."""

import numpy as np

from . import ladder
from .bracket import Bracket
from .expression.formula import Formula
from .ladder import Level
from .model.domain import Boxes
from .model.model import Model
from .options import Options
from .proving import Candidate, is_large, proof_dimension
from .runtime.clock import Clock
from .subsolution.ascent import PATH
from .subsolution.cutting_plane import CuttingPlane, Settings
from .subsolution.oracle import Found, default_samples
from .trajectory.planner import Planner
from .value.function import ValueFunction, rows_on_host

_THOROUGH = 16  # times the usual samples
_MARGIN = 0.7  # the share of the gap that an estimate may use up, and leave room for its proof


def make_plane(
    model: Model,
    options: Options,
    features: Formula | None,
    level: Level,
    tube: Boxes,
    box: Boxes,
    rng: np.random.Generator,
    losses: np.ndarray | None = None,
) -> CuttingPlane:
    basis = ladder.make_basis(model, level, box, options.basis, losses)
    extra = 0 if features is None else len(features.outputs)
    value = ValueFunction(basis, np.zeros(basis.size + extra), features)
    active = np.r_[basis.degrees() <= level.degree, np.ones(extra, bool)]
    if not level.pieces:
        # Fit on the whole box, but keep the faces through which the tube leaves it.
        hull = tube.hull()
        tube = Boxes(np.minimum(hull.lower, box.lower), np.maximum(hull.upper, box.upper))
    samples = options.samples or default_samples(model.size)
    settings = Settings(samples, options.regularisation, options.screening == "float32")
    return CuttingPlane(model, value, active, tube, level.focus, settings, rng)


class Fit:
    def __init__(
        self,
        model: Model,
        options: Options,
        features: Formula | None,
        bracket: Bracket,
        planner: Planner,
        level: Level,
        tube: Boxes,
        box: Boxes,
    ) -> None:
        """`box` is the value function's, and ends at the horizon."""
        self.model, self.options, self.bracket, self.planner = model, options, bracket, planner
        self.level, self.tube = level, tube
        self.plane = make_plane(
            model, options, features, level, tube, box, planner.rng, self._losses()
        )
        if bracket.cuts is not None:
            self.plane.inherit(bracket.cuts, bracket.latest)

    def candidate(self) -> Candidate | None:
        plane = self.plane
        if plane.iterations < 2:
            return None
        horizon = min(plane.horizon, self.planner.time)
        return Candidate(plane.value, plane.progress, horizon, self.tube)

    @property
    def is_stepping_stone(self) -> bool:
        """Whether this level clearly falls short, and serves only as the start of the next."""
        level, gap = self.level, self.options.gap
        shortfall = 1 - self.plane.progress.estimate / self.plane.horizon
        is_last = level.degree == level.capacity or (
            ladder.is_hopeless(level, shortfall, gap) and not is_large(self.model)
        )
        # At a coarse level the master problem stops short of its optimum by about that level.
        return level.degree > 1 and not is_last and shortfall > gap + 0.5 * self.plane.level

    def converge(self, clock: Clock, witnesses: Found | None = None) -> None:
        """Iterate until sampling finds nothing more. `witnesses` come from a failed proof."""
        plane, level, options = self.plane, self.level, self.options
        most = 15 if witnesses else 200 if options.degree else 90 if level.pieces else 50
        # In many dimensions a proof that fails late is dear, so first look much harder.
        # So too with a focus, which confines the violations to a thin shell.
        is_vast = proof_dimension(self.model) > (4 if level.focus else 5)
        careful = is_vast and options.certifier and level.degree > 1
        best: Candidate | None = None
        estimates, effort, clean, peak = [], 1, 0, -np.inf
        settle = has_peaked = witnesses is not None
        for iteration in range(most):
            may_be_beaten = plane.progress.estimate < 0.97 * self.planner.time
            if iteration % 20 == 9 and level.degree == level.capacity and may_be_beaten:
                self._close_the_loop(clock)
            if clock.expired():
                break
            points = self.planner.hints()
            hints = witnesses or Found(points, None, np.full(points.shape[1], PATH))
            tolerance, coarseness = self._tolerance(), plane.level
            progress, witnesses = plane.step(hints, tolerance, effort, settle=settle), None
            self.bracket.cuts = plane.pool.cuts
            self.bracket.record("cuts", level.degree, int(plane.active.sum()), progress)
            candidate = self.candidate()
            if iteration and candidate and (best is None or candidate.promise >= best.promise):
                best = candidate
            estimates.append(progress.estimate / plane.horizon)
            is_fine = coarseness <= 1.5 * tolerance
            # Several estimates must agree, as two do at any turning point.
            creep = np.ptp(estimates[-5:]) if iteration > 3 else np.inf
            lacking = np.inf if options.degree else 1 - estimates[-1] - _MARGIN * options.gap
            # Creeping on is far cheaper than the next level, if it may close the gap.
            if not has_peaked and is_fine and creep <= tolerance and 10 * creep < lacking:
                has_peaked, peak = True, estimates[-1]
            # Late cuts may push a settling estimate down. A given degree must climb back.
            if options.degree and estimates[-1] < peak - 2 * tolerance:
                has_peaked, peak = False, -np.inf
            settle = has_peaked or (is_fine and lacking <= 0)
            # An inherited function is no candidate yet, however good it looks.
            is_clean = candidate and settle and progress.violation <= 1.5 * tolerance
            clean = clean + 1 if is_clean else 0
            if iteration > 2 and self.is_stepping_stone and progress.violation < 30 * tolerance:
                break
            if clean >= (3 if careful else 1):
                best = candidate
                break
            effort = _THOROUGH if clean else effort
        if best is not None:
            plane.value, plane.progress, self.bracket.latest = best.value, best.progress, best.value

    def _tolerance(self) -> float:
        """No finer than the gap that this level leaves, nor coarser than the one requested."""
        options = self.options
        if options.tolerance is not None:
            return options.tolerance
        if options.degree is not None:
            return float(np.clip(options.gap / 10, 1e-6, 1e-4))
        gap = min(options.gap, 0.01)
        shortfall = 1 - self.plane.progress.estimate / self.plane.horizon
        spare = gap - max(shortfall, 0)
        if gap / 20 < spare < gap / 4:  # a narrow success is still cheaper than another level
            return max(spare / 3, 1e-6)
        return float(np.clip(max(gap / 10, spare / 5, shortfall / 20), 1e-6, 0.01))

    def _close_the_loop(self, clock: Clock) -> None:
        """Run the feedback: its path guides the oracle, and may well be the best so far."""
        run = self.planner.follow(self.plane.value, clock)
        if run.arrival_times[0] < 0.97 * self.planner.time:
            self.planner.learn_from(run, clock.share(0.3))
            self.bracket.record("search", trajectory=self.planner.best)
            if self.planner.time < self.plane.horizon:
                self.plane.restrict(self.plane.tube, self.planner.time)

    def _losses(self) -> np.ndarray | None:
        """The last level's slack along the best path; its integral is that level's gap."""
        latest = self.bracket.latest
        if latest is None or self.planner.best is None or not self.level.pieces:
            return None
        points = self.planner.path_points()
        velocity = np.vstack([np.ones(points.shape[1]), self.model.system.dynamics.on_host(points)])
        z = np.clip(points[: len(velocity)].T, *latest.basis.box).T
        return 1 + rows_on_host(latest, z, velocity)[1] @ latest.coefficients
