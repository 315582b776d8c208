"""Features of the dynamics that an integrator's samples step over.

Halving an arc halves the enclosure of a smooth rate. Where it does not, something narrow lies in
the arc: we keep halving until a sample lands on it, and the integrator is then made to stop there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..expression.calculus import is_expressed
from ..expression.call import work_of
from ..expression.enclosure import Enclosure
from ..expression.formula import Formula
from ..model.model import Model
from .samples import Samples, halves

_HALVINGS = 48  # then an arc is as short as a float can tell
_STUBBORN = 0.7  # of its parent's width, above which an enclosure has failed to shrink
_NEGLIGIBLE = 1e-6  # of a state's unit: what an arc may hide without being halved
_SURPRISE = 1e-4  # of a state's mean speed: a narrow feature below this moves it by under 1e-7
_NOTABLE = 0.02  # of its enclosure's width; the crest of a smooth rate is far lower
_MOST_ARCS = 2**14  # for each state
_MOST_WORK = 2**21  # arcs times operations. A long formula is always overestimated
_BLOCK = 2**11  # arcs enclosed at once, as every operation's bounds stay in memory


class Findings(NamedTuple):
    times: np.ndarray  # at which the rate is not what the samples around it suggest
    is_complete: bool  # or else some rate, or some stretch of the path, could only be sampled


def narrow_features(model: Model, samples: Samples, unit: np.ndarray) -> Findings:
    if model.flow is not None:  # a constant matrix has none
        return Findings(np.zeros(0), True)
    arcs, us = samples.arcs, samples.curve[0, 1 + model.size :]
    rows = [i for i, node in enumerate(model.dynamics) if is_expressed([node])]
    is_complete, found = len(rows) == model.size, [np.zeros(0)]
    duration = arcs[3, 0].max(initial=0)
    if not rows or duration == 0:
        return Findings(found[0], is_complete)
    if model.in_time is not None and model.in_time.flow is not None:  # only the cost can have one
        rows = rows[-1:]
    affordable = min(_MOST_ARCS, _MOST_WORK // work_of(model.dynamics))
    sample, width_of = _evaluators(model, rows)
    unit, speed = unit[rows, None], unit[rows, None] / duration
    # Rounding alone gives an enclosure some width, which no halving removes.
    some = np.linspace(0, us.shape[1] - 1, 33).astype(int)
    noise = np.median(width_of(arcs[:1, :, some], us[:, some]), axis=1, keepdims=True)
    floor = _NEGLIGIBLE * speed + 4 * np.nan_to_num(noise, posinf=0)
    first, last, width = sample(arcs[0], us), sample(arcs[3], us), width_of(arcs, us)
    most = min(affordable + 2 * width.shape[1], _MOST_ARCS)
    doubt, is_stubborn = width > floor, np.zeros(width.shape, bool)
    for _ in range(_HALVINGS):
        if len(kept := np.flatnonzero(doubt.any(axis=0))) == 0:
            break
        arcs, us, first, last, width, doubt, is_stubborn = (
            array[..., kept] for array in (arcs, us, first, last, width, doubt, is_stubborn)
        )
        arcs = halves(arcs)
        middle = sample(arcs[3, :, : len(kept)], us)
        least = floor + _SURPRISE * speed + _NOTABLE * np.where(np.isfinite(width), width, 0)
        is_new = _surprises(first, middle, last, least, is_stubborn)
        # A crest that the arc itself shows was resolved by the integrator.
        with np.errstate(all="ignore"):
            tangent = arcs[3, :, : len(kept)] - arcs[2, :, : len(kept)]
            is_new &= ~(abs(middle - tangent[1:][rows] / tangent[0]) <= least / 2)
        found.append(arcs[3, 0, : len(kept)][np.any(is_new & doubt, axis=0)])
        us, before, doubt = np.tile(us, 2), np.tile(width, 2), np.tile(doubt, 2)
        first, last = np.hstack([first, middle]), np.hstack([middle, last])
        width = width_of(arcs, us)
        is_stubborn = width >= _STUBBORN * before
        with np.errstate(invalid="ignore"):
            hidden = (width - abs(last - first)) * (arcs[3, 0] - arcs[0, 0])
        doubt &= (width > floor) & (is_stubborn | (hidden > _NEGLIGIBLE * unit))
        doubt &= is_stubborn | (doubt.sum(axis=1, keepdims=True) <= affordable)
        # A path that rides on a switch keeps all its arcs in doubt, however short they get.
        is_hopeless = doubt.sum(axis=1) > most
        doubt[is_hopeless], is_complete = False, is_complete and not is_hopeless.any()
    return Findings(np.unique(np.concatenate(found)), is_complete)


def _surprises(
    first: np.ndarray, middle: np.ndarray, last: np.ndarray, least: np.ndarray, anywhere: np.ndarray
) -> np.ndarray:
    """Whether the middle rate is unlike both ends: beyond them, or else `anywhere` is true."""
    with np.errstate(invalid="ignore"):
        apart = np.minimum(abs(middle - first), abs(middle - last))
        is_beyond = (middle > np.maximum(first, last)) | (middle < np.minimum(first, last))
        is_new = (apart > least) & (is_beyond | (anywhere & (apart > 0.1 * abs(last - first))))
    return is_new | ~np.isfinite(middle)


def _evaluators(
    model: Model, rows: list[int]
) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
    """The rates at points, and the widths of their enclosures over arcs."""
    system, nodes = model.system, [model.dynamics[i] for i in rows]
    formula, enclosure = Formula.of(nodes), Enclosure(nodes)
    ends = np.r_[-np.inf, system.lower][:, None], np.r_[np.inf, system.upper][:, None]

    def sample(points: np.ndarray, us: np.ndarray) -> np.ndarray:
        return formula.on_host(np.vstack([points[0], system.confined(np, points[1:]), us]))

    def block_width(arcs: np.ndarray, us: np.ndarray) -> np.ndarray:
        lower, upper = np.array(np.inf), np.array(-np.inf)
        # An arc that crosses the seam of a periodic state has a part at each end of the range.
        for end in (arcs[0], arcs[-1])[: 1 + bool(system.periodic)]:
            moved = arcs + (np.stack([end[0], *system.wrap(np, list(end[1:]))]) - end)
            box = (
                np.vstack([np.clip(pick(moved, axis=0), *ends), us]) for pick in (np.min, np.max)
            )
            low, high, undefined = enclosure(*box)
            lower = np.minimum(lower, low)
            upper = np.maximum(upper, np.where(undefined, np.inf, high))
        with np.errstate(over="ignore"):
            return upper - lower

    def width_of(arcs: np.ndarray, us: np.ndarray) -> np.ndarray:
        blocks = [slice(i, i + _BLOCK) for i in range(0, us.shape[1], _BLOCK)]
        return np.hstack([block_width(arcs[..., block], us[:, block]) for block in blocks])

    return sample, width_of
