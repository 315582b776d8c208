"""The certificate that bounds a problem by smaller ones: by one, or by one for each phase.

    end of a phase >= end of the one before + pace * the minimal time of its relaxation

The pace is 1; or the least running cost, if that is left out. The least terminal cost comes on top.
If a phase changes with time, its clock starts at a time `begins` that surely comes before the
path does. Then its end is no sooner than `begins` plus a bound that holds for any later departure.
"""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from ..arithmetic.rounding import down, sum_above, sum_below
from ..errors import UnsupportedError
from ..expression.node import Node
from ..model.model import Model
from ..model.projection import Image, projected
from ..model.relaxation import Relaxation, is_late
from ..model.restated import delayed, without_costs
from ..model.sets import assign
from ..runtime.clock import Clock
from .certificate import Certificate, prove_again
from .compact import compactified
from .core import core_problem
from .core_cost import core_with_a_cost
from .costs import least_at_the_end, least_rate, timed
from .front.proof import FrontCertificate
from .mayer import cost_by_time, in_mayer_phases
from .memory import Memory, remembered
from .mesh.proof import MeshCertificate
from .momenta import momenta
from .regularity import everywhere_until, require_premises
from .tabulated import tabulated
from .track.proof import TrackCertificate

_PATIENT = (FrontCertificate, MeshCertificate, TrackCertificate)  # their paths may wait


class Part(NamedTuple):
    relaxation: Relaxation
    inner: Certificate | None


class Relaxed(NamedTuple):
    memory: Memory
    inputs: list[Node] | None = None  # its `(t, x, u)` as functions of the whole's, if they differ
    is_in_time: bool = False  # whether those leave a running cost's clock out, on either side


class RelaxationCertificate(NamedTuple):
    lower_bound: float
    parts: tuple[Part, ...]

    @property
    def reads(self) -> tuple[str, ...]:
        return "links", "open sets", "terminal cost"

    def check(self, memory: Memory, certifier: str, clock: Clock) -> float | None:
        model, kinds = memory.model, [part.relaxation[:2] for part in self.parts]
        by_phases = kinds == [("phase", k) for k in range(len(model.linked))]
        is_whole = len(kinds) == 1 and kinds[0][0] != "phase" and kinds[0][1] == 0
        if not ((by_phases or is_whole) and kinds and self.lower_bound < math.inf):
            return None
        for phase in () if kinds[0][0] == "direct" else model.phases:
            # Its formulas say where the next phase starts, and what a smaller problem is.
            if phase.problem.jump is not None or is_whole or phase.terminal_cost:
                for own in filter(None, (phase, phase.in_time)):
                    require_premises(own, everywhere_until(own, min(self.lower_bound, own.horizon)))
        for (relaxation, inner), before in zip(self.parts, ends(memory, self.parts), strict=False):
            if inner is None:
                continue
            may_wait = 0 <= relaxation.begins <= before and isinstance(inner, _PATIENT)
            if is_late(model, relaxation.phase) and not may_wait:
                return None
            proved = prove_again(relaxed(memory, relaxation).memory, inner, certifier, clock)[0]
            if not proved >= inner.lower_bound:
                return None
        return self.lower_bound if self.lower_bound <= bound_of(memory, self.parts) else None


@remembered
def relaxed(memory: Memory, relaxation: Relaxation) -> Relaxed:
    model, (kind, k, begins, block, until, scales, cells) = memory.model, relaxation
    if kind == "phase":
        own = without_costs(model.phases[k])
        if is_late(model, k):
            own = dataclasses.replace(delayed(own, begins), may_start_late=True)
        return Relaxed(Memory(own))
    if kind == "direct" and are_alike(model):
        assign(problem := copy.copy(model.problem), via=(), cyclic=())
        return Relaxed(Memory(dataclasses.replace(model, problem=problem, linked=())))
    if kind == "time":
        return Relaxed(Memory(without_costs(timed(memory).model)), is_in_time=True)
    if kind == "compact":
        return _of(compactified(memory, until, scales))
    if model.linked or (model.has_open_sets and kind != "block"):
        raise UnsupportedError("it has no relaxation of this kind")
    if kind == "mayer":
        return _of(in_mayer_phases(memory, until))
    if kind == "core" and model.in_time is not None:
        return _of(core_with_a_cost(memory, until))._replace(is_in_time=True)
    horizon = float(sum_above(until, -least_at_the_end(memory)))
    if kind == "table":
        return _of(tabulated(memory, horizon, cells))
    if kind == "block":
        return _of(projected(model, block))
    return _of({"core": core_problem, "momenta": momenta}[kind](memory, horizon))


def are_alike(model: Model) -> bool:
    """Whether it has no cost, and its phases differ only in where they end."""
    changes = ((own.dynamics, own.controls, own.constraint, own.jump) for own in model.problem.via)
    is_plain = all(change is None for own in changes for change in own)
    return bool(model.linked) and is_plain and not model.has_cost


def cost_of(memory: Memory, relaxation: Relaxation, time: float) -> float:
    """Of the whole, at least, if that of a relaxation is this. No terminal cost is counted."""
    if relaxation.kind == "compact" and time > memory.model.horizon:
        return math.inf  # no path is as cheap as `until`
    if relaxation.kind == "mayer":
        return cost_by_time(memory, relaxation.until, time)
    pace = pace_of(memory, relaxation)
    return float(down(pace * time).clip(0)) if pace != 1 and time < math.inf else time


def pace_of(memory: Memory, relaxation: Relaxation) -> float:
    is_paced = relaxation.kind == "time" and memory.model.in_time is not None
    return least_rate(memory) if is_paced else 1.0


def ends(memory: Memory, parts: Sequence[Part]) -> list[float]:
    """The earliest that each part begins, and then the arrival, if they all hold."""
    times = [0.0]
    for relaxation, inner in parts:
        since = relaxation.begins if is_late(memory.model, relaxation.phase) else times[-1]
        own = 0.0 if inner is None else cost_of(memory, relaxation, inner.lower_bound)
        times.append(max(times[-1], float(sum_below(since, own)) if inner else 0.0))
    return times


def bound_of(memory: Memory, parts: Sequence[Part]) -> float:
    total = float(sum_below(ends(memory, parts)[-1], least_at_the_end(memory)))
    return min(total, *(part.relaxation.until or math.inf for part in parts))


def _of(image: Image) -> Relaxed:
    return Relaxed(Memory(image.model), image.inputs)
