"""The certificate that is a spline `V` for each phase, with two numbers:

    -grad V . f <= pace       wherever a path can be, for every control that it may use there
    V <= excess + pace * W'   where the phase can end; W' bounds what is left after that
    V <= excess               on the faces through which a path can leave the spline's box

Then `W = max(V - excess, 0) / pace` bounds what is left, at every point. docs/proof.md has more.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arithmetic.rounding import NEGLIGIBLE, down, up
from ...errors import UnsupportedError
from ...expression.enclosure import Enclosure
from ...model.links import whole_box, whole_starts
from ...model.model import Model
from ...runtime.clock import Clock
from ...value.spline import Spline
from ..chosen_reach import regular_reach
from ..costs import least_at_the_end
from ..memory import Memory, Table
from ..regularity import everywhere_until, require_premises
from ..sweep import OUTWARD
from .bounds import fastest_fall, range_on
from .cover import MOST_PIECES, Cover, Fineness
from .pieces import Corners, Pieces

_NARROWEST = 1e-9  # a cell, relative to its place. The allowance for rounding rests on it
_BUDGET = 2**25  # pieces

_LAST_PACE = Table[int, tuple[Any, float]]()  # by phase


class Subsolution(NamedTuple):
    spline: Spline
    fineness: Fineness
    pace: float
    excess: float

    def least_on(self, model: Model, boxes: Corners) -> np.ndarray:
        """Of `W`, on each box of `(t, x)`. Periodic states need not be wrapped."""
        whole = whole_box(model)[:, : 1 + model.size, None]
        is_lost = np.r_[False, model.periods > 0][:, None] & np.any(boxes != boxes.clip(*whole), 0)
        boxes = np.where(is_lost, whole, boxes.clip(*whole))
        own, (lower, upper) = boxes[:, list(self.spline.variables)], self.spline.box[..., None]
        is_inside = np.all((lower <= own[0]) & (own[0] <= own[1]) & (own[1] <= upper), axis=0)
        pieces, least = (
            Pieces.of(self.spline, boxes[..., is_inside]),
            np.full(is_inside.sum(), np.inf),
        )
        np.minimum.at(least, pieces.owners, range_on(self.spline, pieces)[0])
        found = np.zeros(len(is_inside))
        found[is_inside] = np.fmax(down((least - self.excess) / self.pace), 0)
        return found


class Scope(NamedTuple):
    """Which paths a proof speaks of."""

    horizon: float  # those that arrive by then
    is_from_anywhere: bool = False  # else from the problem's starts

    def domain(self, memory: Memory, phase: int, clock: Clock) -> np.ndarray:
        model = memory.model.phases[phase]
        box, size = whole_box(model), 1 + model.size
        box[1, 0] = self.horizon
        if self.is_from_anywhere or memory.model.linked:
            latest = self.horizon if self.horizon < math.inf else model.survey.time
            require_premises(model, everywhere_until(model, latest))
            return box
        hull = np.vstack(regular_reach(memory, self.horizon, clock).hull())
        # A side on a far face stands for none, and so does a NaN.
        is_kept = (model.periods == 0) & (
            OUTWARD * (hull[:, 1:] - [model.system.lower, model.system.upper]) < 0
        )
        box[:, 1:size] = np.where(is_kept, hull[:, 1:], box[:, 1:size])
        return box

    def cover(
        self, memory: Memory, phase: int, spline: Spline, fineness: Fineness, clock: Clock
    ) -> Cover:
        model = memory.model.phases[phase]
        has_sequel = phase + 1 < len(memory.model.phases) or bool(model.terminal_cost)
        return Cover(model, self.domain(memory, phase, clock), spline, fineness, has_sequel, clock)

    def holds(self, memory: Memory, layers: Sequence[Subsolution], clock: Clock) -> bool:
        phases = memory.model.phases
        if len(layers) != len(phases) or not self.horizon > 0:
            return False
        if not all(map(_is_well_formed, phases, layers)):
            return False
        for k, (spline, fineness, pace, excess) in enumerate(layers):
            cover = self.cover(memory, k, spline, fineness, clock)
            floors = floors_of(memory, k, cover, layers[k + 1 :])
            if not least_excess(cover, spline, pace, floors) <= excess:
                return False
            known, bound = memory[_LAST_PACE].get(k, (None, math.inf))
            if known != _content(cover, spline):
                aim = functools.partial(_until_refuted, pace)
                bound = fastest_fall(cover, spline, aim, _BUDGET, clock)[0]
            if not bound <= pace:
                return False
        return True


class SplinesCertificate(NamedTuple):
    lower_bound: float
    horizon: float
    layers: tuple[Subsolution, ...]  # one for each phase

    @property
    def reads(self) -> tuple[str, ...]:
        return "links", "terminal cost"

    def check(self, memory: Memory, certifier: str, clock: Clock) -> float | None:
        if not 0 <= self.lower_bound <= self.horizon < math.inf:
            return None
        if not Scope(self.horizon).holds(memory, self.layers, clock):
            return None
        bound = at_the_start(memory.model, self.layers[0], self.horizon)
        return self.lower_bound if self.lower_bound <= bound else None


def at_the_start(model: Model, first: Subsolution, horizon: float) -> float:
    phase, latest = model.phases[0], horizon if model.may_start_late else 0
    return float(first.least_on(phase, np.c_[[0, latest], whole_starts(phase)][..., None])[0])


def floors_of(memory: Memory, phase: int, cover: Cover, later: Sequence[Subsolution]) -> np.ndarray:
    """The least that is left on each piece of the phase's target."""
    model = memory.model
    own, boxes = model.phases[phase], cover.targets.boxes[:, : 1 + model.size]
    if later:
        if (jump := own.formulas.get("jump")) is not None:
            lower, upper, undefined = Enclosure(jump)(*boxes)
            after = np.where(undefined, [[[-np.inf]], [[np.inf]]], [lower, upper])
            boxes = np.concatenate([boxes[:, :1], after], axis=1)
        return later[0].least_on(model.phases[phase + 1], boxes)
    if not own.terminal_cost:
        return np.zeros(cover.targets.size)
    if not least_at_the_end(memory) >= -NEGLIGIBLE:
        raise UnsupportedError("`terminal_cost` could not be shown to be at least 0")
    return np.fmax(Enclosure(own.terminal_cost)(*boxes).lower[0], 0)


def least_excess(cover: Cover, spline: Spline, pace: float, floors: np.ndarray) -> float:
    on_target = up(range_on(spline, cover.targets)[1] - down(pace * floors))
    most = np.max(np.r_[on_target, range_on(spline, cover.exits)[1]], initial=0)
    return float(most)


def _until_refuted(pace: float, seen: float) -> float:
    """Once a higher rate has been seen, nothing is worth halving."""
    return pace if seen <= pace else math.inf


def proved_pace(
    memory: Memory, phase: int, cover: Cover, spline: Spline, tolerance: float, budget: int
) -> tuple[float, int]:
    """For a spline that was fitted to a pace of 1; and the pieces that it took."""
    bound, work = fastest_fall(
        cover, spline, lambda seen: (1 + tolerance) * max(seen, 1), budget, cover.clock
    )
    memory[_LAST_PACE][phase] = _content(cover, spline), bound
    return bound, work


def _content(cover: Cover, spline: Spline) -> Any:
    axes = [(axis.kind, axis.degree, axis.breaks.tobytes()) for axis in spline.axes]
    return cover.domain.tobytes(), spline.variables, axes, spline.coefficients.tobytes()


def _is_well_formed(model: Model, layer: Subsolution) -> bool:
    spline, (pieces, arcs), pace, excess = layer
    chosen, whole = spline.variables, whole_box(model)
    if not (0 < pace < math.inf and 0 <= excess < math.inf and 0 < arcs <= 64):
        return False
    if not (0 < len(chosen) == len({*chosen} & {*range(1 + model.size)}) and pieces <= MOST_PIECES):
        return False
    for axis, i in zip(spline.axes, chosen, strict=True):
        is_periodic = i - 1 in model.system.periodic
        if axis.kind != ("periodic" if is_periodic else "spline") or not 1 <= axis.degree <= 5:
            return False
        if is_periodic and axis.cells <= axis.degree:  # a function would meet itself
            return False
        if is_periodic and axis.breaks[[0, -1]].tolist() != whole[:, i].tolist():
            return False
        if not np.all(np.diff(axis.breaks) > _NARROWEST * abs(axis.breaks).max()):
            return False
    shape = tuple(axis.size for axis in spline.axes)
    return spline.coefficients.shape == shape and bool(np.isfinite(spline.coefficients).all())
