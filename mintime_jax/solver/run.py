"""One run of the solver: the loop that moves the two bounds together."""

import itertools
from collections.abc import Iterator

import numpy as np

from .ladder import levels as ladder
from .bracket import Bracket
from ..certify.band.proof import Certifier, make_certifier
from ..certify.regularity import require_regular
from ..certify.reach import reachable_tube
from ..errors import UnsupportedError
from ..expression.formula import Formula
from .ladder.fitting import MARGIN, Fit
from .ladder.levels import Level
from ..model.checks import check_domain
from ..model.domain import Boxes
from ..model.model import Model
from .options import Options
from .ladder.proving import Candidate, Prover, is_large, is_small, proof_dimension
from ..runtime import devices
from ..runtime.clock import Clock
from ..subsolution.ascent import EXIT, PATH, TARGET
from ..subsolution.oracle import Found
from .paths.guess import Guess
from .paths.planner import Planner
from ..trajectory.shooting import Plan

_BOXES_PER_SECOND = 150_000  # times their dimension; a nominal rate, to share out the time limit
_NEAR_ENOUGH = 1e-3  # of a path to the best possible, however wide a gap was asked for
_LONGEST = 4**5  # horizons tried without a trajectory, in units of the first


class Run:
    def __init__(
        self,
        model: Model,
        options: Options,
        features: Formula | None,
        bracket: Bracket,
        clock: Clock,
    ) -> None:
        self.model, self.options, self.features, self.bracket = model, options, features, bracket
        self.clock = clock
        # The cutting planes stop early enough for their result to be proved.
        reserved = 0.12 if is_small(model) else 0.25
        self.cutting_clock = clock if options.certifier is None else clock.share(1 - reserved)
        # A resumed run must not repeat the searches that came before.
        rng = np.random.default_rng([options.seed, len(bracket.history)])
        self.planner = Planner(model, rng, clock)
        self.planner.offer(bracket.trajectory)
        self.certifier: Certifier | None = None
        self.unproved: Candidate | None = None
        self.stretch, self.room = 1.0, 0.5
        self.shortfall = 1.0  # of the last estimate from the horizon, relative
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
        # A neighbour's route, once mended, stands in for the first search. The gap will judge it.
        if (borrowed := self.bracket.borrowed) is not None and guess is None:
            plan = Plan(np.diff(borrowed.ts), borrowed.us)
            self.planner.adopt([plan] * (plan.time > 0), self.clock.share(0.2))
            self.bracket.record("search", trajectory=self.planner.best)
        if self.bracket.trajectory is None:
            for _ in range(2):
                self._search(self.clock.share(0.7))
                if self.planner.best is not None:
                    break
        while not self.clock.expired():
            self._climb()
            out_of_reach = self.planner.best is None and self.is_done
            if (
                not out_of_reach
                or self.horizon == self.model.problem.horizon
                or self.stretch >= _LONGEST
            ):
                break
            self.stretch *= 4
            self.bracket.rung = 0
            if not self.model.problem.horizon or self.stretch <= 16:
                self._search(self.clock.share(0.3))
        is_close = (
            self.bracket.lower_bound >= (1 - min(self.options.gap, _NEAR_ENOUGH)) * self.horizon
        )
        if not is_close or self.options.degree is not None:
            self._finish_trajectory(self.clock.share(0.5))
        self.bracket.cut_short = self.cutting_clock.expired()
        if self.unproved is not None and not self.is_done and self.options.degree is None:
            self._prove(self.unproved, self._budget(1.0), persist=True)

    def _search(self, clock: Clock) -> None:
        if not clock.expired():
            self.planner.search(clock)
        self.bracket.record("search", trajectory=self.planner.best)

    def _finish_trajectory(self, clock: Clock) -> None:
        self.planner.finish(clock)
        if self.planner.time < self.bracket.upper_bound:
            self.bracket.record("search", trajectory=self.planner.best)

    def _levels(self) -> Iterator[tuple[Level, bool]]:
        """The levels still to do, and whether each is worth a proof even if it leaves a gap."""
        extra = 0 if self.features is None else len(self.features.outputs)
        polynomials = ladder.polynomial_levels(self.model, self.options.degree, extra)
        if self.options.degree is not None:
            yield polynomials[0], True
            return
        has_path, gap = self.planner.best is not None, self.options.gap
        self.bracket.rung = self.bracket.rung or ladder.first_rung(
            self.model, polynomials[0], gap, has_path
        )
        while (rung := self.bracket.rung) < len(polynomials):
            self.bracket.last_polynomial = rung
            yield polynomials[rung], rung == 0
            has_path = self.planner.best is not None
            self.bracket.rung += ladder.degrees_ahead(
                self.model, polynomials[rung], self.shortfall, gap, has_path
            )
        self._finish_trajectory(self.cutting_clock.share(0.3))
        if self.unproved is not None:
            share = 0.3 if is_large(self.model) else 0.03  # those for splines may be out of reach
            self._prove(self.unproved, self._budget(share), persist=True)
        for rung in itertools.count(self.bracket.rung - len(polynomials)):
            levels = list(ladder.spline_levels(self.model, self.planner.best, extra))
            if rung >= len(levels):
                return
            if (level := levels[rung]) is not None:
                # A gap may as well mean that there is a faster route.
                if not self.is_done and (rung or self.bracket.promise < 0.99 * self.horizon):
                    self._search(self.cutting_clock.share(0.25))
                yield level, True
            self.bracket.rung += 1

    def _climb(self) -> None:
        for level, worth_proving in self._levels():
            if self.cutting_clock.expired() or (self.is_done and self.options.degree is None):
                return
            for _ in range(4):
                fit = self._fit(level)
                self.shortfall = fit.shortfall
                # The feedback of a linear function, or of an unfinished one, has little to teach.
                is_crude = level.degree == 1 < level.capacity or fit.is_stepping_stone
                consult = self.planner.best is None or not is_crude
                if fit.plane.is_confined:
                    self.room *= 3
                elif not (consult and self._improve_trajectory(fit)):
                    break
            self._certify(fit, worth_proving)
            if self.is_done or self.cutting_clock.expired():
                return

    def _fit(self, level: Level) -> Fit:
        model, planner, horizon = self.model, self.planner, self.horizon
        if not 0.99 * self.tube.upper[:, 0].max() <= horizon <= self.tube.upper[:, 0].max():
            self._enclose(horizon)
        seen = planner.reach(horizon)
        box = ladder.choose_box(model, level, self.tube.until(horizon), seen, self.room, planner.units.state)
        fit = Fit(model, self.options, self.features, self.bracket, planner, level, self.tube, box)
        fit.converge(self.cutting_clock)
        return fit

    def _enclose(self, horizon: float) -> None:
        model, system = self.model, self.model.system
        check_domain(model, horizon if self.planner.best is not None else 0.0)
        self.tube = Boxes(np.r_[0, system.lower][None], np.r_[horizon, system.upper][None])
        try:
            self.tube = reachable_tube(model, horizon)
            if self.options.certifier is not None and not self.bracket.remark:
                require_regular(model, self.tube, self.clock)
                self.certifier = self.certifier or make_certifier(self.options.certifier, model)
        except UnsupportedError as error:
            self._give_up_proving(error)

    def _give_up_proving(self, error: UnsupportedError) -> None:
        if self.options.certifier is not None:
            self.certifier, self.unproved, self.bracket.remark = None, None, str(error)

    def _improve_trajectory(self, fit: Fit) -> bool:
        """Whether the horizon has changed so much that the level is worth redoing."""
        plane, before = fit.plane, self.horizon
        if (
            self.shortfall > np.clip(MARGIN * self.options.gap, 1e-5, _NEAR_ENOUGH)
            and not self.cutting_clock.expired()
        ):
            clock = self.cutting_clock.share(0.3)
            self.planner.learn_from(self.planner.follow(plane.value, clock), clock)
            self.planner.finish(clock)
            if self.options.degree is not None and plane.progress.estimate < 0.99 * self.horizon:
                self._search(clock)
            if self.horizon != before:
                self.bracket.record("search", trajectory=self.planner.best)
        return not (0.97 * before < self.horizon <= before or self.cutting_clock.expired())

    def _budget(self, share: float) -> float:
        """The boxes that this share of the time limit would allow, at a nominal speed."""
        seconds = devices.least(min(share * self.options.time_limit, 0.8 * self.clock.remaining))
        speed = _BOXES_PER_SECOND * (100 if devices.is_accelerator() else 1)
        return seconds * speed / proof_dimension(self.model)

    def _certify(self, fit: Fit, worth_proving: bool) -> None:
        """Prove the level's result. Where the proof finds a violation, cut it off and retry."""
        for attempt in range(4):
            if (candidate := fit.candidate()) is None:
                return
            self.bracket.consider(candidate)
            if self.certifier is None:
                return
            if attempt or self.unproved is None or candidate.promise > self.unproved.promise:
                self.unproved = candidate
            closes, is_final = candidate.promise >= self.goal, self.options.degree is not None
            if not (closes or worth_proving):
                return
            # A missed violation can be of any size, so a weaker claim is the last resort.
            is_minor = fit.level.degree == 1 and not (closes or is_final or fit.level.pieces)
            last = attempt == 3 or is_minor or self.cutting_clock.expired()
            share = 0.5 if closes or is_final else 0.1 if fit.level.degree > 1 else 0.01
            witnesses = self._prove(candidate, self._budget(share), persist=last)
            if witnesses is None or last or (self.is_done and not is_final):
                return
            fit.converge(self.cutting_clock, witnesses)

    def _prove(self, candidate: Candidate, budget: float, *, persist: bool) -> Found | None:
        """Returns the points at which the candidate was found to fail."""
        bracket = self.bracket
        if self.certifier is None or self.clock.expired():
            return None
        try:
            prover = Prover(self.model, candidate, self.certifier, self.clock)
            frugal = self.options.degree is None
            certificate = prover.prove(
                bracket.lower_bound, self.goal, budget, persist=persist, frugal=frugal
            )
        except UnsupportedError as error:
            self._give_up_proving(error)
            return None
        bracket.record("proof", certificate=certificate)
        if self.unproved is not None:
            left = self.unproved.promise - bracket.lower_bound
            is_false = persist and not certificate and prover.refuted and self.unproved is candidate
            if is_false or left <= 0.2 * (self.horizon - bracket.lower_bound):
                self.unproved = None
        if (refuted := prover.refuted) is None:
            return None
        size, controls = 1 + self.model.size, self.model.system.controls
        us = np.full((controls.size, refuted.witnesses.shape[1]), np.nan)
        us[controls.sampled] = refuted.witnesses[size:]
        points = np.tile(np.vstack([refuted.witnesses[:size], us]), 2)
        kinds = np.repeat([TARGET, EXIT] if refuted.on_target else [PATH] * 2, points.shape[1] // 2)
        return Found(points, None, kinds)
