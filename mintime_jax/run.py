"""One run of the solver: the loop that moves the two bounds together."""

import itertools
from collections.abc import Iterator

import numpy as np

from . import ladder
from .bracket import Bracket
from .certify.proof import Certifier, make_certifier
from .certify.regularity import require_regular
from .certify.tube import reachable_tube
from .errors import UnsupportedError
from .expression.formula import Formula
from .ladder import Level
from .model.checks import check_domain
from .model.domain import Boxes
from .model.model import Model
from .options import Options
from .proving import Candidate, Prover
from .runtime import devices
from .runtime.clock import Clock
from .subsolution.cutting_plane import CuttingPlane, Settings
from .subsolution.oracle import EXIT, PATH, TARGET, Found, default_samples
from .trajectory.guess import Guess
from .trajectory.planner import Planner
from .value.function import ValueFunction, rows_on_host

_BOXES_PER_SECOND = 150_000  # times their dimension; a nominal rate, to share out the time limit
_THOROUGH = 16  # times the usual samples
_LONGEST = 4**5  # horizons tried without a trajectory, in units of the first


class Run:
    def __init__(
        self, model: Model, options: Options, features: Formula | None, bracket: Bracket, clock: Clock
    ) -> None:
        self.model, self.options, self.features, self.bracket = model, options, features, bracket
        self.clock = clock
        # The cutting planes stop early enough for their result to be proved.
        reserved = 0.0 if options.certifier is None else 0.12 if self._dimension < 5 else 0.25
        self.cutting_clock = clock.share(1 - reserved)
        self.rng = np.random.default_rng([options.seed, len(bracket.history)])
        self.planner = Planner(model, self.rng, clock)
        self.planner.offer(bracket.trajectory)
        self.certifier: Certifier | None = None
        self.unproved: Candidate | None = None
        self.stretch, self.room = 1.0, 0.5
        self.tube = Boxes(np.zeros((1, 1)), np.zeros((1, 1)))

    @property
    def horizon(self) -> float:
        if self.planner.best is not None:
            return self.planner.time
        return min(8 * self.stretch * self.planner.units.time, self.model.problem.horizon or np.inf)

    @property
    def goal(self) -> float:
        """The lower bound that would end the run, or show that the horizon is too short."""
        return self.horizon * (1 if self.planner.best is None else 1 - 0.999 * self.options.gap)

    @property
    def is_done(self) -> bool:
        bracket = self.bracket
        reached = bracket.lower_bound if self.certifier is not None else bracket.promise
        return reached >= self.goal

    def execute(self, guess: Guess | None) -> None:
        if guess is not None and not self.clock.expired():
            self.planner.adopt(guess(self.planner.units, self.clock), self.clock)
        if self.bracket.trajectory is None:
            for _ in range(2):
                self._search(self.clock.share(0.7))
                if self.planner.best is not None:
                    break
        while not self.clock.expired():
            self._climb()
            out_of_reach = self.planner.best is None and self.is_done
            if not out_of_reach or self.horizon == self.model.problem.horizon or self.stretch >= _LONGEST:
                break
            self.stretch *= 4
            self.bracket.rung = 0
            if not self.model.problem.horizon or self.stretch <= 16:
                self._search(self.clock.share(0.3))
        self.bracket.cut_short = self.cutting_clock.expired()
        if self.unproved is not None and not self.is_done and self.options.degree is None:
            self._prove(self.unproved, self._budget(1.0), persist=True)

    def _search(self, clock: Clock) -> None:
        if not clock.expired():
            self.planner.search(clock)
        self.bracket.record("search", trajectory=self.planner.best)

    def _levels(self) -> Iterator[tuple[Level, bool]]:
        """The levels still to do, and whether each is worth a proof even if it leaves a gap."""
        extra = 0 if self.features is None else len(self.features.outputs)
        if self.options.degree is not None:
            yield ladder.single_level(self.model, self.options.degree, extra), True
            return
        polynomials = ladder.polynomial_levels(self.model, extra)
        while (rung := self.bracket.rung) < len(polynomials):
            self.bracket.last_polynomial = rung
            yield polynomials[rung], rung == 0
            # Pass over the remaining degrees when even a lucky run of them would fall short.
            gap, left = 1 - self.bracket.promise / self.horizon, len(polynomials) - 1 - rung
            hopeless = rung >= 2 and gap * 0.2**left > self.options.gap
            self.bracket.rung = len(polynomials) if hopeless else rung + 1
        if self.unproved is not None:
            self._prove(self.unproved, self._budget(0.03), persist=True)
        for rung in itertools.count(self.bracket.rung - len(polynomials)):
            far = self.bracket.promise < 0.99 * self.horizon
            if not self.is_done and (far or rung):
                self._search(self.cutting_clock.share(0.25))
            levels = list(ladder.spline_levels(self.model, self.planner.best, extra))
            if rung >= len(levels):
                return
            if (level := levels[rung]) is not None:
                yield level, True
            self.bracket.rung += 1

    def _climb(self) -> None:
        for level, worth_proving in self._levels():
            if self.cutting_clock.expired() or (self.is_done and self.options.degree is None):
                return
            plane = self._begin(level)
            self._converge(plane, level)
            for _ in range(3):
                if plane.is_confined:
                    self.room *= 3
                elif level.degree < level.capacity and level.degree != 3 and self.planner.best:
                    break
                elif not self._improve_trajectory(plane):
                    break
                plane = self._begin(level)
                self._converge(plane, level)
            self._certify(plane, level, worth_proving)
            if self.is_done or self.cutting_clock.expired():
                return

    def _begin(self, level: Level) -> CuttingPlane:
        model, options, horizon = self.model, self.options, self.horizon
        if not 0.99 * self.tube.upper[:, 0].max() <= horizon <= self.tube.upper[:, 0].max():
            self._enclose(horizon)
        tube = self.tube.until(horizon)
        box = ladder.choose_box(model, level, tube, self.planner.reach(horizon), self.room)
        basis = ladder.make_basis(model, level, box, options.basis, self._losses(level))
        extra = 0 if self.features is None else len(self.features.outputs)
        value = ValueFunction(basis, np.zeros(basis.size + extra), self.features)
        active = np.r_[basis.degrees() <= level.degree, np.ones(extra, bool)]
        if not level.pieces:
            # Fit on the whole box, but keep the faces through which the tube leaves it.
            hull = tube.hull()
            tube = Boxes(np.minimum(hull.lower, box.lower), np.maximum(hull.upper, box.upper))
        samples = options.samples or default_samples()
        settings = Settings(samples, options.regularisation, options.screening == "float32")
        plane = CuttingPlane(model, value, active, tube, level.focus, settings, self.rng)
        if self.bracket.cuts is not None:
            plane.inherit(self.bracket.cuts, self.bracket.latest)
        return plane

    def _enclose(self, horizon: float) -> None:
        model, system = self.model, self.model.system
        check_domain(model, horizon if self.planner.best is not None else 0.0)
        self.tube = Boxes(np.r_[0, system.lower][None], np.r_[horizon, system.upper][None])
        try:
            self.tube = reachable_tube(model, horizon)
            if self.options.certifier is not None and not self.bracket.remark:
                require_regular(model, horizon, self.clock)
                self.certifier = self.certifier or make_certifier(self.options.certifier, model)
        except UnsupportedError as error:
            self._give_up_proving(error)

    def _give_up_proving(self, error: UnsupportedError) -> None:
        if self.options.certifier is not None:
            self.certifier, self.unproved, self.bracket.remark = None, None, str(error)

    def _losses(self, level: Level) -> np.ndarray | None:
        """The slack of the path inequality along the best path; its integral is the gap."""
        if self.bracket.latest is None or self.planner.best is None or not level.pieces:
            return None
        points = self.planner.path_points()
        velocity = np.vstack([np.ones(points.shape[1]), self.model.system.dynamics.on_host(points)])
        z = np.clip(points[: len(velocity)].T, *self.bracket.latest.basis.box).T
        return 1 + rows_on_host(self.bracket.latest, z, velocity)[1] @ self.bracket.latest.coefficients

    def _tolerance(self, estimate: float) -> float:
        """No finer than the gap that this level leaves, nor coarser than the one requested."""
        options = self.options
        if options.tolerance is not None:
            return options.tolerance
        if options.degree is not None:
            return float(np.clip(options.gap / 10, 1e-6, 1e-4))
        shortfall = 1 - estimate / self.horizon
        return float(np.clip(max(min(options.gap, 0.01) / 10, shortfall / 20), 1e-6, 0.01))

    def _converge(self, plane: CuttingPlane, level: Level, witnesses: Found | None = None) -> None:
        most = (200 if self.options.degree else 90 if level.pieces else 50) if witnesses is None else 15
        best, estimates, effort, clean = None, [], 1, 0
        for iteration in range(most):
            if self.cutting_clock.expired():
                break
            if iteration % 20 == 9 and level.degree >= min(level.capacity, 4):
                self._close_the_loop(plane)
            points = self.planner.hints()
            hints = Found(points, None, np.full(points.shape[1], PATH))
            tolerance, level_used = self._tolerance(plane.progress.estimate), plane.level
            progress = plane.step(witnesses if witnesses is not None and not iteration else hints, tolerance, effort)
            candidate = Candidate(plane.value, progress, plane.horizon, self.tube)
            if iteration and (best is None or candidate.promise >= best.promise):
                best = candidate
            self.bracket.cuts = plane.pool.cuts
            self.bracket.record("cuts", level.degree, int(plane.active.sum()), progress)
            estimates.append(progress.estimate / plane.horizon)
            # Both the sampled violation and the proximal drift must have died down.
            drift = abs(estimates[-1] - estimates[-3]) if iteration > 1 else np.inf
            settled = level_used <= 1.5 * tolerance and progress.violation <= 1.5 * tolerance
            clean = clean + 1 if settled and (effort > 1 or drift <= tolerance) else 0
            # In many dimensions a proof that fails late is dear, so first look much harder.
            if clean >= (3 if self._dimension > 5 and self.certifier and level.degree > 1 else 1):
                best = candidate
                break
            effort = _THOROUGH if clean else effort
        if best is not None:
            plane.value, plane.progress, self.bracket.latest = best.value, best.progress, best.value

    def _close_the_loop(self, plane: CuttingPlane) -> None:
        """Run the feedback: its path guides the oracle, and may well be the best so far."""
        run = self.planner.follow(plane.value, self.cutting_clock)
        if run.arrival_times[0] < 0.97 * self.planner.time:
            self.planner.learn_from(run, self.cutting_clock.share(0.3))
            self.bracket.record("search", trajectory=self.planner.best)
            if self.horizon < plane.horizon:
                plane.restrict(plane.tube, self.horizon)

    def _improve_trajectory(self, plane: CuttingPlane) -> bool:
        """Whether a path was found that is so much faster that the level is worth redoing."""
        shortfall = 1 - plane.progress.estimate / self.horizon
        before = self.horizon
        if shortfall > max(min(self.options.gap / 2, 1e-3), 1e-5) and not self.cutting_clock.expired():
            clock = self.cutting_clock.share(0.3)
            self.planner.learn_from(self.planner.follow(plane.value, clock), clock)
            if self.options.degree is not None and plane.progress.estimate < 0.99 * self.horizon:
                self._search(clock)
            if self.horizon != before:
                self.bracket.record("search", trajectory=self.planner.best)
        return not 0.97 * before < self.horizon <= before

    @property
    def _dimension(self) -> int:
        return 1 + self.model.size + len(self.model.system.controls.sampled)

    def _budget(self, share: float) -> float:
        speed = 100 if devices.is_accelerator() else 1
        seconds = devices.least(min(share * self.options.time_limit, 0.8 * self.clock.remaining))
        return seconds * speed * _BOXES_PER_SECOND / self._dimension

    def _certify(self, plane: CuttingPlane, level: Level, worth_proving: bool) -> None:
        for attempt in range(4):
            if not np.isfinite(plane.progress.violation) or plane.iterations < 2:
                return
            horizon = min(plane.horizon, self.horizon)
            candidate = Candidate(plane.value, plane.progress, horizon, self.tube)
            self.bracket.consider(candidate)
            if self.certifier is None:
                return
            if attempt or self.unproved is None or candidate.promise > self.unproved.promise:
                self.unproved = candidate
            closes = candidate.promise > self.goal
            if not (closes or worth_proving):
                return
            last = attempt == 3 or self.cutting_clock.expired()
            budget = self._budget(0.4 if closes else 0.1 if level.degree > 1 else 0.01)
            witnesses = self._prove(candidate, budget, persist=last)
            if witnesses is None or last or (self.is_done and self.options.degree is None):
                return
            self._converge(plane, level, witnesses)

    def _prove(self, candidate: Candidate, budget: float, *, persist: bool) -> Found | None:
        """Returns the points at which the candidate was found to fail."""
        bracket = self.bracket
        if self.certifier is None or self.clock.expired():
            return None
        try:
            prover = Prover(self.model, candidate, self.certifier, self.clock)
            certificate = prover.prove(bracket.lower_bound, self.goal, budget, persist=persist)
        except UnsupportedError as error:
            self._give_up_proving(error)
            return None
        bracket.record("proof", certificate=certificate)
        if self.unproved is not None:
            left = self.unproved.promise - bracket.lower_bound
            self.unproved = self.unproved if left > 0.2 * (self.horizon - bracket.lower_bound) else None
        if (refuted := prover.refuted) is None:
            return None
        size, controls = 1 + self.model.size, self.model.system.controls
        us = np.full((controls.size, refuted.witnesses.shape[1]), np.nan)
        us[controls.sampled] = refuted.witnesses[size:]
        points = np.tile(np.vstack([refuted.witnesses[:size], us]), 2)
        kinds = np.repeat([TARGET, EXIT] if refuted.on_target else [PATH] * 2, points.shape[1] // 2)
        return Found(points, None, kinds)
