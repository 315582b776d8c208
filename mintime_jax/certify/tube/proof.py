"""The tube's certificate: a tree of corridors, each narrowed by dual vectors of a linear program.

docs/proof.md gives the argument.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ...expression.algebra.simplified import Simplified, simplified
from ...runtime.clock import Clock
from ..chosen_reach import bounded_reach, regular_reach
from ..corridors.corridor import first_corridor
from ..corridors.proof import checked
from ..corridors.tree import MOST_SLABS, Node, Step
from ..memory import Memory, remembered
from ..track.proof import TrackCertificate
from .contractor import OnePhase, Relaxer
from .joints import LinkedPhases

_MOST_DEGREE = 4


class TubeCertificate(NamedTuple):
    lower_bound: float
    horizon: float  # it speaks of the paths that arrive by then
    tube_horizon: float  # its first boxes were computed for this time, which is no shorter
    slabs: int  # at first
    degree: int
    steps: tuple[Step, ...]
    track: TrackCertificate | None = None  # whose cells narrow its first boxes
    is_simplified: bool = False  # whether its hulls are of the formula multiplied out
    phase_count: int = 0  # if they are linked. Then the two fields before play no part

    def check(self, memory: Memory, certifier: str, clock: Clock) -> float | None:
        """No program is solved, so `certifier` plays no part."""
        return checked(memory, self, clock)

    @property
    def heading(self) -> Hashable:
        return *self[1:5], self.track and self.track.key, self.is_simplified, self.phase_count

    def planted(self, memory: Memory, clock: Clock) -> Node | None:
        model, horizon, longer = memory.model, self.horizon, self.tube_horizon
        is_small = 1 <= self.slabs <= MOST_SLABS and 1 <= self.degree <= _MOST_DEGREE
        is_fit = self.phase_count == len(model.linked) and 0 < horizon <= longer < math.inf
        if not (is_small and is_fit):
            return None
        if self.phase_count:
            linked = LinkedPhases(memory, horizon, self.slabs, self.degree, clock)
            return Node(linked, linked.propagated(linked.first, 0.0))

        regular_reach(memory, longer, clock)
        corridor = first_corridor(model, bounded_reach(memory, longer), horizon, self.slabs)
        if self.track and (cells := self.track.confinement(memory, horizon)) is not None:
            corridor = corridor.within(first_corridor(model, cells, horizon, self.slabs))
        phase = Relaxer(
            memory, self.degree, shortened(memory, longer) if self.is_simplified else None
        )
        return Node(OnePhase(phase, horizon), (phase.propagate(corridor),))


@remembered
def shortened(memory: Memory, horizon: float) -> Simplified:
    """The rates, multiplied out on the reach."""
    return simplified(memory.model.dynamics, simplified_on(memory, horizon))


def simplified_on(memory: Memory, horizon: float) -> np.ndarray:
    """The box of `(t, x, u)` on which those hold."""
    controls, hull = memory.model.system.controls, bounded_reach(memory, horizon).hull()
    return np.hstack([np.vstack(hull), [controls.lower, controls.upper]])
