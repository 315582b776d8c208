"""From a guess at the states to a solution of the program on its mesh."""

import functools
from typing import NamedTuple

import numpy as np

from ...paths.ground import Ground
from ...paths.motion import Motion
from ...runtime.clock import Clock
from . import ipopt
from .pins import pinned
from .settings import DESCENT as SETTINGS
from .transcription import Adjustments, Transcription
from .zones import zones_along


class Solved(NamedTuple):
    motion: Motion
    problem: Transcription
    multipliers: np.ndarray
    is_feasible: bool
    is_touching: bool  # whether one of the planes that stand for obstacles holds it back

    @property
    def sensitivities(self) -> np.ndarray:
        """Of the time to the state on each interval, relative to the usual; at least 1."""
        prices = abs(self.multipliers[self.problem.equations]).max(axis=(1, 2))
        return np.maximum(prices / SETTINGS.usual_price, 1)


class Manner(NamedTuple):
    """How a program is set up and solved.

    Attributes:
        nearness: Of the guess to the solution, as a barrier parameter, if it is near.
        is_retimed: Whether the durations are free.
        has_faces: Whether whole cubics keep to the box. A hard start does better without.
        is_pinned: Whether the mesh is pinned to the track, if there is one.
        price: Of an error in the dynamics, if they are elastic. Such a program is always feasible.
        patience: Times the usual iterations.
        haste: The weight of the time, beside that of staying near the guess.
        is_held: Whether the time is kept from falling much below the guess's. With several
            stretches, none may rise much either.
    """

    nearness: float | None = None
    is_retimed: bool = False
    has_faces: bool = True
    is_pinned: bool = True
    price: float | None = None
    patience: int = 1
    haste: float = 1.0
    is_held: bool = False


WARM = Manner(SETTINGS.nearness)


class Descent:
    """One step of the strategy."""

    def __init__(self, ground: Ground, clock: Clock) -> None:
        self.ground, self.model, self.clock, self.effort = ground, ground.model, clock, 0.0

    def optimise(self, guess: Motion, manner: Manner = WARM) -> Solved:
        """On the guess's mesh. Each solution gives the planes for the next."""
        solved, again = self._stiffened(guess, manner), manner._replace(nearness=SETTINGS.nearness)
        # From a guess that is not quite near, IPOPT may give up the route to regain feasibility.
        is_lost = not solved.is_feasible or solved.motion.time > SETTINGS.lost * guess.time
        if is_lost and manner.nearness is not None and not self.clock.expired():
            rescue = manner._replace(has_faces=False, price=SETTINGS.warm_price)
            other = self._stiffened(guess, rescue)
            solved = min(solved, other, key=lambda one: (not one.is_feasible, one.motion.time))
        for _ in range(SETTINGS.most_replanings if len(self.ground.terrain.crowd) else 0):
            if self.clock.expired() or (solved.is_feasible and not solved.is_touching):
                break
            before = solved
            solved = self._on_own_mesh(solved.motion, again._replace(is_retimed=True, price=None))
            if not solved.is_feasible:
                return before
            gain = 1 - solved.motion.time / before.motion.time
            if before.is_feasible and gain < SETTINGS.least_gain:
                break
        return solved

    def remeshed(self, solved: Solved, finer: Motion) -> Solved:
        if solved.problem.has_faces:
            return self.optimise(finer)
        return self.optimise(finer, WARM._replace(has_faces=False, patience=SETTINGS.patience))

    def retimed(self, solved: Solved) -> Solved:
        """With free durations, if that much harder program is solved and gains something."""
        if self.ground.smooth is not self.model or solved.problem.is_pinned or self.clock.expired():
            return solved
        again = self._on_own_mesh(
            solved.motion, WARM._replace(is_retimed=True, has_faces=solved.problem.has_faces)
        )
        return again if again.is_feasible and again.motion.time < solved.motion.time else solved

    def corrected(self, solved: Solved, adjustments: Adjustments, haste: float) -> Solved:
        """A last correction, which stays close to the solution."""
        manner = Manner(SETTINGS.final_nearness, is_retimed=True, haste=haste)
        return self._solve(solved.motion, solved.problem, manner, adjustments)

    def _stiffened(self, guess: Motion, manner: Manner) -> Solved:
        """Through ever higher prices, if it has one, to the exact dynamics."""
        while (price := manner.price) and price <= SETTINGS.last_price and not self.clock.expired():
            solved = self._on_own_mesh(guess, manner)
            # Where a motion must first swing back and forth, more time does not seem to help.
            is_short = solved.motion.time < SETTINGS.collapsed * guess.time
            if is_short and _worst_error(solved) > SETTINGS.torn and not manner.is_held:
                manner = manner._replace(is_held=True)
                continue
            guess = solved.motion
            price = SETTINGS.dearer * price if _worst_error(solved) > SETTINGS.rough else np.inf
            manner = manner._replace(nearness=SETTINGS.nearness, price=price)
        return self._on_own_mesh(guess, manner._replace(price=None, is_held=False))

    def _on_own_mesh(self, guess: Motion, manner: Manner) -> Solved:
        track = self.ground.track if manner.is_pinned else None
        on_knots = track and pinned(track, guess, keeps_ends=manner.nearness is not None)
        guess = on_knots or guess
        program = functools.partial(
            Transcription, self.ground, guess, is_pinned=bool(on_knots), has_faces=manner.has_faces
        )
        # A guess may lead through a zone that no path can enter.
        if (zones := zones_along(self.model, self.ground.imposed.nodes, guess)) is not None:
            solved = self._solve(guess, program(zones), manner)
            if solved.is_feasible:
                return solved
        return self._solve(guess, program(None), manner)

    def _solve(
        self,
        guess: Motion,
        problem: Transcription,
        manner: Manner,
        adjustments: Adjustments | None = None,
    ) -> Solved:
        """Again with each obstacle that the solution meets."""
        ground, terrain, is_final = self.ground, self.ground.terrain, adjustments is not None
        stretch = SETTINGS.first_stretch if manner.nearness is None else SETTINGS.stretch
        stretch = (SETTINGS.held, stretch[1]) if manner.is_held else stretch
        span = np.minimum(
            np.multiply(stretch, guess.time), SETTINGS.past_horizon * self.model.horizon
        )
        # Free durations would learn to put a node on every ramp that stands for a jump.
        retime = manner.is_retimed and ground.smooth is self.model
        retime |= bool(self.model.system.controls.listed) or problem.zones is not None
        pairs = np.stack(terrain.near(guess, guess))
        for _ in range(SETTINGS.most_additions):
            half_spaces = terrain.half_spaces(guess, (pairs[0], pairs[1]))
            own = adjustments or problem.no_adjustments()
            nlp = problem.nlp(half_spaces, own, (span[0], span[1]), retime=retime)
            stiffness = 1.0 if is_final else SETTINGS.stiffness * retime
            nlp = nlp._replace(cost=manner.haste * nlp.cost, stiffness=stiffness)
            optimum = self._optimum(nlp, problem, guess, manner, is_final=is_final)
            motion = problem.unpack(optimum.variables)
            depths = terrain.depths(motion.nodes[:, 0, 1:], motion.nodes[:, -1, 1:])[1]
            is_clear = depths.max(initial=0) < SETTINGS.feasible
            is_late = not is_final and self.clock.expired()
            if is_clear or optimum.violation > SETTINGS.feasible or is_late:
                break
            pairs = np.unique(np.hstack([pairs, terrain.near(guess, motion)]), axis=1)
        is_feasible = is_clear and optimum.violation <= SETTINGS.feasible
        is_touching = problem.clearance(half_spaces, motion) < SETTINGS.touching
        return Solved(motion, problem, optimum.multipliers, is_feasible, is_touching)

    def _optimum(
        self,
        nlp: ipopt.Nlp,
        problem: Transcription,
        guess: Motion,
        manner: Manner,
        *,
        is_final: bool,
    ) -> ipopt.Optimum:
        first, count, moves = problem.pack(guess), len(guess.controls), self.ground.moves
        tolerance = SETTINGS.final_tolerance if is_final else SETTINGS.tolerance
        if manner.price is not None:
            nlp = nlp.elastic(problem.equations[..., 1:].ravel(), manner.price * count)
            first, tolerance = np.pad(first, (0, len(nlp.cost) - len(first))), SETTINGS.rough
        iterations = SETTINGS.iterations if manner.nearness is None else SETTINGS.warm_iterations
        iterations *= max(
            manner.patience, SETTINGS.patience if problem.is_pinned and manner.nearness else 1
        )
        clock = self.clock.with_grace() if is_final else self.clock
        optimum = ipopt.solve(nlp, first, clock, iterations, tolerance, nearness=manner.nearness)
        each = SETTINGS.seconds_per_unknown * sum(nlp.linear.shape)
        each += SETTINGS.seconds_per_operation * 3 * count * (moves.work if moves else 0)
        self.effort += optimum.iterations * each
        return optimum


def _worst_error(solved: Solved) -> float:
    return float(abs(solved.problem.defects(solved.motion, solved.motion)).max())
