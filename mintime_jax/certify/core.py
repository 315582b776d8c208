"""The linear core of some phases: the states that their sets ask for, and those that drive them.

    rate of the core = A core + c + w,    where `w` is all else that the formula adds

`w` counts as a control, in a box or a ball that holds it on the whole state box. So every path
gives one of the core, in the same time. The core of a drone is a point mass with its thrust.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ..arithmetic.exponential import exponential
from ..arithmetic.magnitude import Magnitude
from ..arithmetic.midrad import MidRad
from ..errors import UnsupportedError
from ..expression.algebra.symbols import cells_of
from ..expression.calculus import inputs_read, variables
from ..expression.enclosure import Enclosure
from ..expression.node import ONE, ZERO, Node, combination, total, variable
from ..model.affine import Affine, affine_form
from ..model.controls import Controls, control_set
from ..model.derived import Derived
from ..model.links import whole_box
from ..model.model import Model
from ..model.projection import Image, driven
from ..model.sets import Ball, Box, Product, bounds
from ..model.structure import components
from .memory import Memory, remembered
from .norms import CELLS, longest

_THINNEST = 1e-100  # radius


class Push(NamedTuple):
    """Some of the core's controls, which share a set."""

    terms: list[Node]  # what they stand for
    doubt: Magnitude  # the rounding that they take up too, in all


class Core(NamedTuple):
    """It numbers the states as the problem does. Those that it leaves out have no rate."""

    is_followed: Bool[np.ndarray, " n"]
    rates: list[Affine]  # of each phase, in `(x, controls, 1)`
    sets: list[Any]  # of its controls, as a problem would state them
    controls: list[Controls]
    jumps: list[Affine]  # between them
    pushes: list[Push]  # those of the first phase, in the order of its controls


def core_of(memory: Memory, first: int, count: int, sizes: Magnitude | None = None) -> Core:
    """Linear phases are their own. Given the `sizes` of `(x, 1)`, `w` takes up all rounding."""
    phases, size = memory.model.phases[first : first + count], memory.model.size
    jumps = [phase.formulas.get("jump", phase.state) for phase in phases[:-1]]
    parts: list[tuple[Affine, Any, Controls, list[Push]]]
    if all(phase.flow is not None for phase in phases):
        is_followed = np.ones(size, bool)
        parts = [
            (phase.rates, phase.problem.controls, phase.system.controls, []) for phase in phases
        ]
    else:
        is_followed = _followed(phases, jumps)
        parts = [_relaxed(memory, k, is_followed, sizes) for k in range(first, first + count)]
    kept = [
        affine_form([row if is_followed[i] else ZERO for i, row in enumerate(jump)], size)
        for jump in jumps
    ]
    if not all(jump.is_constant and not _reads(jump, size)[:, ~is_followed].any() for jump in kept):
        raise UnsupportedError("a jump is not affine in the core")
    rates, sets, controls, pushes = map(list, zip(*parts, strict=True))
    return Core(is_followed, rates, sets, controls, kept, pushes[0])


def is_worth_having(model: Model) -> bool:
    """Whether it would leave some states out, and follow others further than their speed limits."""
    try:
        is_followed = _followed([model], [])
    except UnsupportedError:
        return False
    is_deep = _reads(model.rates, model.size)[np.ix_(is_followed, is_followed)].any()
    return bool(is_deep and not is_followed.all())


@remembered
def exact_core(memory: Memory, until: float) -> Core:
    """Of a problem without links, for the paths that arrive by then. Its matrix has no radius."""
    model = memory.model
    if model.linked or model.is_linear or not 0 < until < math.inf:
        raise UnsupportedError("it has no core of this kind")
    core = core_of(memory, 0, 1)
    rates, controls = core.rates[0].enclosure, core.controls[0]
    if not rates.radius.any():
        return core
    inputs = np.r_[np.maximum(abs(controls.lower), abs(controls.upper)), 1]
    starts = Magnitude.of(model.starts * core.is_followed).max(0)
    states = largest_states(rates, starts, inputs, until, Magnitude.of(0.0))
    return core_of(memory, 0, 1, Magnitude(np.r_[states.upper, 1]))


def largest_states(
    rates: MidRad, starts: Magnitude, inputs: np.ndarray, until: float, more: Magnitude
) -> Magnitude:
    """By variation of constants. Any bound will do, as it only multiplies rounding errors."""
    size = rates.shape[0]
    growth = exponential(rates[:, :size], until).throughout.magnitude
    return growth @ (starts + until * (rates[:, size:].magnitude @ inputs + more))


def core_problem(memory: Memory, until: float, **fields: Any) -> Image:
    model, core = memory.model, exact_core(memory, until)
    rows, matrix = np.flatnonzero(core.is_followed), core.rates[0].matrix
    matrix = np.c_[matrix[:, rows], matrix[:, model.size :]][rows]
    known = np.array([*map(variable, range(1, matrix.shape[1])), ONE])
    own = driven(
        model,
        tuple(rows.tolist()),
        dynamics=Derived([combination(row[row != 0], known[row != 0]) for row in matrix]),
        controls=core.sets[0],
        horizon=min(until, model.horizon),
        **fields,
    )
    terms = [term for push in core.pushes for term in push.terms] or [ZERO]
    return Image(own, [variable(0), *(variable(1 + i) for i in rows.tolist()), *terms])


def _reads(rows: Affine, size: int) -> Bool[np.ndarray, "n n"]:
    """Which states each row has a linear term in."""
    return ((rows.matrix != 0) | (rows.radius != 0))[:, :size]


def _followed(phases: Sequence[Model], jumps: list[list[Node]]) -> Bool[np.ndarray, " n"]:
    size, is_flat = phases[0].size, phases[0].periods == 0
    is_asked = np.zeros(size, bool)
    for target in filter(None, (phase.target for phase in phases)):
        is_asked |= np.isfinite(bounds(target, size)).any(axis=0) & is_flat
    nonlinear = variables([factor for phase in phases for factor in phase.rates.factors])
    # An attitude would share its ball with the thrust that it turns, and swell that.
    is_straight = is_asked & ~np.isin(1 + np.arange(size), [*nonlinear])
    is_followed = is_straight if is_straight.any() else is_asked
    forms = [phase.rates for phase in phases] + [affine_form(jump, size) for jump in jumps]
    reads = np.any([_reads(form, size) for form in forms], axis=0)
    for _ in range(size):
        is_followed = is_followed | (reads[is_followed].any(axis=0) & is_flat)
    if not is_followed.any():
        raise UnsupportedError("its sets ask for no state that a core could follow")
    return is_followed


def _relaxed(
    memory: Memory, k: int, is_followed: np.ndarray, sizes: Magnitude | None
) -> tuple[Affine, Any, Controls, list[Push]]:
    phase, size = memory.model.phases[k], memory.model.size
    rates, rows = phase.rates, np.flatnonzero(is_followed)
    is_linear = np.isin(np.arange(len(rates.places)), [*rows, rates.width - 1])
    columns = [
        factor * (variable(1 + place) if place < rates.width - 1 else ONE)
        for factor, place in zip(rates.factors, rates.places.tolist(), strict=True)
    ]
    rests, doubts = dict[int, Node](), dict[int, Magnitude]()
    for i in rows.tolist():
        used = np.flatnonzero(((rates.matrix[i] != 0) | (rates.radius[i] != 0)) & ~is_linear)
        if len(used):
            rests[i] = total(float(rates.matrix[i, j]) * columns[j] for j in used)
            terms = Enclosure([columns[j] for j in used])(*whole_box(phase)[..., None])
            doubts[i] = Magnitude.of(rates.radius[i, used]) @ terms.magnitude(np)[:, 0]
        unsure = (rates.radius[i] * is_linear)[[*range(size), rates.width - 1]]
        if sizes is not None and unsure.any():
            rests[i], doubts[i] = rests.get(i, ZERO), sizes @ unsure + doubts.get(i, 0.0)
    groups = _groups(phase, rests)
    pushes = [
        Push([rests[i] for i in group], sum((doubts[i] for i in group), Magnitude.of(0.0)))
        for group in groups
    ]
    sets, pushed = [_holding(memory, k, *push) for push in pushes], [*itertools.chain(*groups)]
    inputs = np.eye(size, dtype=float)[:, pushed] if pushed else np.zeros((size, 1))

    def laid_out(entries: np.ndarray, gains: np.ndarray) -> np.ndarray:
        own = np.where(is_followed[:, None] & is_linear, entries, 0)
        return np.column_stack([own[:, :size], gains, own[:, rates.width - 1]])

    matrix, radius = laid_out(rates.matrix, inputs), laid_out(rates.radius, 0 * inputs)
    radius, width = radius if sizes is None else np.zeros(radius.shape), matrix.shape[1]
    relaxed = Affine(matrix, radius, (ONE,) * width, np.arange(width), np.zeros(width, bool))
    whole = Product(*sets) if sets else Box(0, 0)
    return relaxed, whole, control_set(whole), pushes


def _groups(phase: Model, rests: dict[int, Node]) -> list[list[int]]:
    """Rows that turn with the same state, or share a ball of controls, may share a ball."""
    size, controls = phase.size, phase.system.controls
    ties = [{size + i for i in ball} for ball in controls.balls]
    for (i, rest), read in zip(rests.items(), inputs_read([*rests.values()]), strict=True):
        is_plain = affine_form([rest], size + controls.size).is_constant
        shared = {j for j in read if j >= size} if is_plain else {j for j in read if j < size}
        ties.append({-1 - i} | (shared or read))
    groups = (sorted(-1 - i for i in part if i < 0) for part in components(ties))
    return sorted(filter(None, groups))


def _holding(memory: Memory, k: int, rests: list[Node], doubt: Magnitude) -> Box | Ball:
    """The smaller of the two that hold these values, each of which may be off by `doubt`."""
    phase = memory.model.phases[k]
    cells = cells_of(whole_box(phase), variables(rests), CELLS)
    lower, upper, undefined = Enclosure(rests)(*cells)
    ends = MidRad.between(lower.min(axis=1), upper.max(axis=1)).widened(doubt).ends
    if not (np.all(abs(ends) < 1e50) and not undefined.any()):
        raise UnsupportedError("a term of the dynamics has no bound on the state box")
    if (count := len(rests)) == 1:
        return Box(*ends)
    radius = float((doubt + longest(memory, k, rests) + _THINNEST).upper)
    side = radius * math.sqrt(math.pi) / math.gamma(count / 2 + 1) ** (1 / count)  # of equal volume
    is_smaller = side < np.exp(np.log(np.ptp(ends, axis=0) + _THINNEST).mean())
    return Ball(np.zeros(count), radius) if is_smaller else Box(*ends)
