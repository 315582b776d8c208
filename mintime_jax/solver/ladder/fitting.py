"""Fitting one level of the ladder: cutting planes, guided by the paths that are known."""

import numpy as np

from . import levels as ladder
from ..bracket import Bracket
from .convergence import Convergence
from ...expression.formula import Formula
from .levels import Level
from ...model.domain import Boxes
from ...model.model import Model
from ..options import Options
from .proving import Candidate, is_large, is_small
from ...runtime.clock import Clock
from ...subsolution.ascent import PATH
from ...subsolution.cuts import new_cuts
from ...subsolution.cutting_plane import CuttingPlane, Settings
from ...subsolution.oracle import Found, default_samples
from ..paths.planner import Planner
from ...value.function import ValueFunction

_THOROUGH = 16  # times the usual samples
MARGIN = 0.7  # the share of the gap that an estimate may use up, and leave room for its proof


def blank_value(
    model: Model,
    options: Options,
    features: Formula | None,
    level: Level,
    box: Boxes,
    losses: np.ndarray | None = None,
) -> ValueFunction:
    basis = ladder.make_basis(model, level, box, options.basis, losses)
    extra = 0 if features is None else len(features.outputs)
    return ValueFunction(basis, np.zeros(basis.size + extra), features)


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
    value = blank_value(model, options, features, level, box, losses)
    active = np.ones(value.size, bool)
    active[: value.basis.size] = value.basis.degrees() <= level.degree
    if not level.pieces:
        # Fit on the whole box, but keep the faces through which the tube leaves it.
        hull = tube.hull()
        tube = Boxes(np.minimum(hull.lower, box.lower), np.maximum(hull.upper, box.upper))
    samples = options.samples or default_samples(model.size, has_pieces=level.pieces > 0)
    single_precision = options.screening == "float32"
    # A polynomial first takes its shape on the whole box, for the sake of its feedback.
    focus_from = np.inf if level.pieces else 2e-3
    settings = Settings(samples, options.regularisation, single_precision, level.focus, focus_from)
    return CuttingPlane(model, value, active, tube, settings, rng)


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
            self.plane.add_cuts(bracket.cuts)
            if bracket.latest is not None:
                self.plane.start_from(bracket.latest)
        if planner.best is not None:  # these cuts alone keep the estimate below the path's time
            path = planner.path_points()[:, 1::2].T
            self.plane.add_cuts(new_cuts(path, np.full(len(path), PATH)))

    def candidate(self) -> Candidate | None:
        plane = self.plane
        if plane.iterations < 2:  # an inherited function is none, however good it looks
            return None
        horizon = min(plane.horizon, self.planner.time)
        return Candidate(plane.value, plane.progress, horizon, self.tube)

    @property
    def shortfall(self) -> float:
        """Of the estimate from the horizon, relative."""
        return 1 - self.plane.progress.estimate / self.plane.horizon

    @property
    def is_stepping_stone(self) -> bool:
        """Whether this level clearly falls short, and serves only as the start of the next."""
        gap = self.options.gap
        is_last = ladder.is_last_degree(self.model, self.level, self.shortfall, gap)
        # At a coarse level the master problem stops short of its optimum by about that level.
        return not is_last and self.shortfall > gap + 0.5 * self.plane.level

    def converge(self, clock: Clock, witnesses: Found | None = None) -> None:
        """Iterate until sampling finds nothing more. `witnesses` come from a failed proof."""
        plane, level, options = self.plane, self.level, self.options
        most = 15 if witnesses else 200 if options.degree else 90 if level.pieces else 50
        # In many dimensions a proof that fails late is dear, so first look much harder.
        # So too with a focus, which confines the violations to a thin shell.
        is_vast = not is_small(self.model) if level.focus else is_large(self.model)
        looks = 3 if is_vast and options.certifier and level.degree > 1 else 1
        enough = np.inf if options.degree else 1 - MARGIN * options.gap
        convergence = Convergence(enough, has_peaked=witnesses is not None)
        best: Candidate | None = None
        effort = 1
        for iteration in range(most):
            may_be_beaten = plane.progress.estimate < 0.97 * self.planner.time
            if iteration % 20 == 9 and level.degree == level.capacity and may_be_beaten:
                self._close_the_loop(clock)
            if clock.expired():
                break
            points = self.planner.hints()
            hints = witnesses or Found(points, None, np.full(points.shape[1], PATH))
            tolerance, coarseness, witnesses = self._tolerance(), plane.level, None
            progress = plane.step(hints, tolerance, effort, settle=convergence.is_settling)
            self.bracket.cuts = plane.pool.cuts
            self.bracket.record("cuts", level.degree, int(plane.active.sum()), progress)
            if (candidate := self.candidate()) is None:
                continue
            convergence.observe(1 - self.shortfall, progress.violation, tolerance, coarseness)
            is_finished = convergence.clean >= looks
            if is_finished or (iteration and (best is None or candidate.promise >= best.promise)):
                best = candidate
            # Of the stepping stones only the first is proved, so the others may stay rough.
            rough = (1.5 if level.degree == 1 else 30) * tolerance
            if is_finished or (
                iteration > 2 and self.is_stepping_stone and progress.violation < rough
            ):
                break
            effort = _THOROUGH if convergence.clean else effort
        if best is not None:
            plane.value, plane.progress, self.bracket.latest = best.value, best.progress, best.value

    def _tolerance(self) -> float:
        """No finer than the gap that this level leaves, nor coarser than the one requested."""
        options = self.options
        if options.tolerance is not None:
            return options.tolerance
        if options.degree is not None:
            return float(np.clip(options.gap / 10, 1e-6, 1e-4))
        gap, shortfall = min(options.gap, 0.01), self.shortfall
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
        return 1 + latest.coefficients @ latest.rows(z, velocity)[1]
