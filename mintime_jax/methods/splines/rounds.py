"""Ever finer splines for a problem. Its phases are taken from the last to the first."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...certify.memory import Memory
from ...certify.splines.cover import Cover, Fineness
from ...certify.splines.proof import Scope, Subsolution
from ...errors import UnsupportedError
from ...model.links import whole_starts
from ...model.model import Model
from ...runtime.clock import Clock
from ...simulation.simulate import SimulatedPath
from .fit import Fit, fitted
from .knots import counts_of, first_densities, next_densities, spline_on
from .size import Size

Points = Float[np.ndarray, "points 1+n"]

_FIRST, _GROWTH = 0.6, 2.2  # nominal seconds for the program of the first round, and its growth
_LARGEST = 0.2  # of the time limit, for that of one round
_AT_FULL_SIZE = 3  # rounds
_TOLERANCE = (1e-5, 1e-2)
_DIVIDED = 1.5  # pieces for each cell, where limits cut some
_ARCS = (2, 12)
_ELSEWHERE = 0.03  # the weight of the surroundings, so that the value means something there too
_AIMS = 256  # in a box of starts
_THIN = 1e-6  # of a state's size: one with less room needs no axis
_MOST_CELLS = 800  # on one axis
_FINER = 1.03


class Leg(NamedTuple):
    """What is asked of one phase."""

    seen: Points  # where good paths go
    aims: Points  # the mean of the bound at these is to be high
    weights: np.ndarray  # of those


def legs_along(model: Model, path: SimulatedPath | None, rng: np.random.Generator) -> list[Leg]:
    """Of a phase's aims, half are where the path begins it, and half wherever it might."""
    legs = []
    for k, phase in enumerate(model.phases):
        system = phase.system
        end = np.clip(system.start, system.target_lower, system.target_upper)
        seen = np.c_[[0, 0], [system.start, end]]
        if path is not None:
            points = path.legs[k].points.reshape(1 + model.size, -1)
            seen = np.c_[points[0], system.confined(np, points[1:]).T]
        near = seen[0, 1:] + np.outer(
            [-1, 1], np.maximum(np.ptp(seen[:, 1:], 0), phase.survey.size)
        )
        box = np.where(np.isfinite(whole_starts(phase)), phase.starts, near.clip(*phase.starts))
        drawn = np.c_[np.full(_AIMS, seen[0, 0]), rng.uniform(box[0], box[1], (_AIMS, model.size))]
        drawn[:, 1:] = system.confined(np, drawn[:, 1:].T).T
        room = np.ptp(seen, axis=0) + np.r_[0, phase.survey.size / 2]
        whole = np.c_[[0, seen[-1, 0]], [system.lower, system.upper]]
        corners = (seen.mean(axis=0) + np.outer([-1, 1], room)).clip(*whole)
        around = rng.uniform(corners[0], corners[1], (4 * _AIMS, 1 + model.size))
        weights = np.repeat([0.5 / _AIMS, 0.5, _ELSEWHERE / len(around)], [_AIMS, 1, len(around)])
        legs.append(
            Leg(
                np.vstack([seen, drawn]),
                np.vstack([drawn, seen[0], around]),
                weights / weights.sum(),
            )
        )
    return legs


@dataclasses.dataclass(frozen=True)
class Rounds:
    memory: Memory
    variables: tuple[int, ...]  # those that may be axes
    scope: Scope
    legs: Sequence[Leg]
    unit: float  # about the longest time to go that matters
    fits: tuple[Fit, ...] = ()  # of the last round

    @property
    def layers(self) -> tuple[Subsolution, ...]:
        return tuple(fit.layer for fit in self.fits)

    def after(self, seconds: float, gap: float, wanted: float, clock: Clock) -> "Rounds | None":
        """One more round, of about so many nominal `seconds`. `None` if it proves nothing.

        Its tolerance is a small part of the `gap` so far, and of the one that is `wanted`.
        """
        tolerance = float(np.clip(max(wanted / 10, gap / 100), *_TOLERANCE))
        fits: list[Fit] = []
        for k, leg in reversed([*enumerate(self.legs)]):
            cover = self._cover(k, seconds / len(self.legs), tolerance, clock)
            aims, later = (
                np.c_[leg.aims[:, cover.spline.variables], leg.weights].T,
                [fit.layer for fit in fits],
            )
            if not (fit := fitted(self.memory, k, cover, aims, later, self.unit, tolerance)):
                return None
            fits.insert(0, fit)
        return dataclasses.replace(self, fits=tuple(fits))

    def _cover(self, k: int, seconds: float, tolerance: float, clock: Clock) -> Cover:
        """The finest that fits in those seconds, and in memory."""
        model, domain = self.memory.model.phases[k], self.scope.domain(self.memory, k, clock)
        if self.fits:
            variables, densities = (
                self.layers[k].spline.variables,
                next_densities(self.fits[k], domain),
            )
        else:
            has_room = (
                np.diff(domain[:, : 1 + model.size], axis=0)[0]
                > _THIN * np.r_[0, model.survey.size]
            )
            if not (variables := tuple(i for i in self.variables if has_room[i])):
                raise UnsupportedError("nothing moves")
            densities = first_densities(model, variables, domain, self.legs[k].seen)
        # The polygon round a ball of controls loses about twice the tolerance.
        arcs = int(np.clip(round(0.5 / tolerance**0.5), *_ARCS))

        def cover_of(counts: Sequence[int], pieces: float) -> Cover:
            spline = spline_on(model, variables, densities, counts)
            return self.scope.cover(self.memory, k, spline, Fineness(int(pieces), arcs), clock)

        def size_at(scale: float) -> Size:
            size = Size.of(coarsest, counts_of(densities, scale))
            is_cut = model.obstacles or model.constraint or model.mixed
            return size._replace(pieces=size.pieces * (_DIVIDED if is_cut else 1))

        def is_affordable(size: Size, seconds: float) -> bool:
            return size.fits() and size.seconds < seconds

        coarsest, scale = (
            cover_of(counts_of(densities, 0), 0),
            1 / max(d.shares.sum() for d in densities),
        )
        if not is_affordable(size_at(0), 10 * seconds):
            raise UnsupportedError("even the coarsest spline is too dear")
        finest = _MOST_CELLS * scale
        while scale < finest and is_affordable(size_at(_FINER * scale), seconds):
            scale *= _FINER
        return cover_of(counts_of(densities, scale), size_at(scale).pieces)


class Schedule(NamedTuple):
    """The rounds grow, until a few have had the full size."""

    seconds: float = _FIRST  # for the next
    left: int = _AT_FULL_SIZE

    def after(self, rounds: Rounds, time_limit: float) -> "Schedule":
        largest = max(_LARGEST * time_limit, _FIRST)
        if self.seconds >= largest or any(fit.fills_memory for fit in rounds.fits):
            return Schedule(self.seconds, self.left - 1)
        return Schedule(min(_GROWTH * self.seconds, largest), self.left)
