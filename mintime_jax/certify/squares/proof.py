"""The certificate of the squares: a tree of corridors, each narrowed by barrier functions.

    minimal time >= min over the leaves of (the earliest arrival in that leaf's corridor)

The first corridor comes from the reach, and from the leaves of a tube if there is one.
"""

import functools
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ...errors import UnsupportedError
from ...expression.algebra.symbols import within_floats
from ...expression.calculus import substitute
from ...expression.node import ONE
from ...model.structure import structure_of
from ...runtime.clock import Clock
from ..chosen_reach import regular_reach
from ..corridors.corridor import Corridor, Propagator, first_corridor
from ..corridors.proof import checked, leaves_of
from ..corridors.tree import Corridors, Judge, Node, Op, Place, Step
from ..memory import Memory
from ..tube.proof import TubeCertificate
from .algebraic import algebraic
from .barrier import BarrierFunction, Push, earliest, furthest, slabs_of
from .lifting import Lifted, domain_of, narrowed

SLABS = 24  # of every corridor
_MOST_DEGREE = 4  # in time
_LARGEST = 512  # monomials in a basis, and its rank
_MOST_POWER = 32


class SumsOfSquares:
    """A `Contractor` whose dual solutions are polynomial barrier functions."""

    def __init__(
        self,
        memory: Memory,
        heading: "SquaresCertificate",
        leaves: list[Corridor],
        clock: Clock,
    ) -> None:
        if not (model := memory.model).has_one_start:
            raise UnsupportedError("a polynomial barrier function needs one start")
        reach = regular_reach(memory, heading.tube_horizon, clock)
        root = first_corridor(model, reach, heading.horizon, SLABS)
        if leaves := [leaf for leaf in leaves if not leaf.is_empty]:
            root = root.within(_hull(leaves, root.times))
        hull = np.sort([root.slabs[0].min(axis=0), root.slabs[1].max(axis=0)], axis=0)
        with within_floats():
            self.source = algebraic(model, domain_of(model, hull))
        rates = substitute([ONE, *model.dynamics], {})
        self.propagate = Propagator(model, structure_of(model.system, rates, []))
        self.model, self.horizon = model, heading.horizon
        (self.root,) = self.propagated((root,), 0.0)

    @functools.cached_property
    def lifted(self) -> Lifted:
        """If the first corridor is not empty."""
        with within_floats():
            return Lifted(self.model, self.source, self.root)

    def propagated(self, corridors: Corridors, least: float) -> Corridors:
        if (corridor := corridors[0]).is_empty:
            return corridors
        knots, slabs = (narrowed(self.source, boxes) for boxes in corridor[1:])
        return (self.propagate(Corridor(corridor.times, knots, slabs)),)

    def judge(self, corridors: Corridors, least: float) -> Judge:
        return self._best

    def _best(self, corridors: Corridors, place: Place | None, step: Step) -> float:
        (corridor,), barrier = corridors, step.dual
        if place is None or not _is_sane(self.lifted, corridor, barrier):
            return np.nan
        if (place.knot, step.state, step.side) == (len(corridor.times) - 1, 0, 0):
            return earliest(self.lifted, corridor, barrier)
        slabs = np.flatnonzero(barrier.times[: barrier.first] == corridor.times[place.knot])
        is_whole = barrier.times[-1] == corridor.times[-1]
        if not (len(slabs) and is_whole and (step.state,) in barrier.monomials):
            return np.nan
        push = Push(int(slabs[0]), step.state, 2 * step.side - 1)
        return push.sign * furthest(self.lifted, corridor, barrier, push)


class SquaresCertificate(NamedTuple):
    lower_bound: float
    horizon: float  # it speaks of the paths that arrive by then
    tube_horizon: float  # the reach was computed for this time, which is no shorter
    tube: TubeCertificate | None
    steps: tuple[Step, ...] = (Step(Op.LEAF),)

    def check(self, memory: Memory, certifier: str, clock: Clock) -> float | None:
        """No program is solved, so `certifier` plays no part."""
        return checked(memory, self, clock)

    @property
    def heading(self) -> Hashable:
        return self.horizon, self.tube_horizon, id(self.tube)

    def planted(self, memory: Memory, clock: Clock) -> Node | None:
        if not 0 < self.horizon <= self.tube_horizon < math.inf:
            return None
        leaves = [] if self.tube is None else leaves_of(memory, self.tube, clock)
        if leaves is None or (self.tube and self.tube.horizon != self.horizon):
            return None
        contractor = SumsOfSquares(memory, self, [leaf.corridors[0] for leaf in leaves], clock)
        return Node(contractor, (contractor.root,))


def _hull(leaves: list[Corridor], times: np.ndarray) -> Corridor:
    """A path that has arrived stays in its leaf's slabs, so their boxes hold the knots too."""
    slabs, ends = (
        np.stack(boxes, axis=1)
        for boxes in (
            [slabs_of(leaf, times) for leaf in leaves],
            [leaf.knots[:, -1:] for leaf in leaves],
        )
    )
    slabs[0, ..., 0] = 0
    boxes = np.concatenate([slabs, ends], axis=2)
    knots = np.stack([boxes[0].min(axis=0), boxes[1].max(axis=0)])
    return Corridor(times, knots, knots[:, :-1])


def _is_sane(lifted: Lifted, corridor: Corridor, barrier: BarrierFunction) -> bool:
    times, first, monomials, values, flow, stop = barrier
    slabs = len(times) - 1
    if not (times.ndim == 1 and values.ndim == 2 and 0 <= first < slabs <= _LARGEST):
        return False
    degree, box = barrier.degree, corridor.knots[:, :1]
    families = (
        (flow, slabs * (degree + 1), lifted.flow_limits(box), {*lifted.symbols}),
        (stop, (slabs - first) * degree + 1, lifted.target_limits(box), {*lifted.rates}),
    )
    return bool(
        times[0] == 0
        and np.all(np.diff(times) > 0)
        and times[first] <= corridor.earliest
        and times[-1] <= corridor.times[-1]
        and 1 <= degree <= _MOST_DEGREE
        and values.shape == (slabs * degree + 1, len(monomials))
        and _are_of(monomials, {*lifted.rates})
        and all(
            0 <= limit < len(limits)
            and _are_of(basis, symbols)
            and roots.shape == (count, len(basis), len(basis))
            and len(basis) <= _LARGEST
            for squares, count, limits, symbols in families
            for limit, basis, roots in squares
        )
    )


def _are_of(monomials: tuple[tuple[int, ...], ...], symbols: set[int]) -> bool:
    are_known = all({*m} <= symbols and len(m) <= _MOST_POWER for m in monomials)
    return are_known and 0 < len(monomials) == len({tuple(sorted(m)) for m in monomials})
