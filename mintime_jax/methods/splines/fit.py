"""One round for one phase: the linear program on given knots, and the proof of what it finds."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...certify.memory import Memory
from ...certify.splines.cover import Cover
from ...certify.splines.pieces import Limits, Pieces
from ...certify.splines.proof import Subsolution, floors_of, least_excess, proved_pace
from ...errors import UnsupportedError
from ...expression.node import operations
from ...runtime import devices
from .interior_point import Iterate, advanced, first_iterate
from .rows import Numbering, pieces_for, program_of, row_degrees
from .size import Size

_MOST_STEPS = 80
_BETWEEN_LOOKS = 1.5  # nominal seconds, at the clock. Each call has to get its memory anew
_FOR_THE_PROGRAM = 0.8  # of the time left
_MARGIN = 1e-9  # on the proved numbers, as another machine rounds differently
_PER_PIECE, _PER_OPERATION = 4e-6, 2e-7  # nominal seconds of the checker
_BLURRED = 0.3  # what a limit that cuts a piece counts for, beside a bend of 1


class Fit(NamedTuple):
    layer: Subsolution
    proved: float  # the mean of the bound at the aims
    errors: list[np.ndarray]  # for each axis, what the width of each slice of cells seems to cost
    leaks: np.ndarray  # the multipliers of each face, as `(2, axes)`
    effort: float
    fills_memory: bool  # or nearly, so that a longer round would be no finer


def fitted(
    memory: Memory,
    phase: int,
    cover: Cover,
    aims: np.ndarray,
    later: Sequence[Subsolution],
    unit: float,
    tolerance: float,
) -> Fit | None:
    """The `tolerance` is a share of that `unit` of time. `None` if no pace could be proved."""
    if cover.clock.expired():
        return None
    if not (cover.flow.size and cover.targets.size + cover.exits.size):
        raise UnsupportedError("no path can move or end")
    numbering, floors = Numbering.of(cover.spline), floors_of(memory, phase, cover, later)
    size = Size.of(cover)
    cards, clock = size.cards, cover.clock.share(_FOR_THE_PROGRAM)
    pieces = pieces_for(cover, unit)
    program = program_of(cover, pieces, numbering, floors, aims, unit, cards)
    now, stride = (
        first_iterate.on(cards.first).on_device(program),
        math.ceil(_BETWEEN_LOOKS / size.step),
    )
    while (
        float(now.gap) > tolerance
        and (steps := int(now.steps)) < _MOST_STEPS
        and not clock.expired()
    ):
        now = advanced.on(cards.first).on_device(
            program, now, tolerance, steps + stride, band=numbering.band, cards=cards
        )
    now, weights = devices.fetched((now, program.weights))
    del program
    coefficients = unit * now.c[numbering.places].reshape(cover.spline.coefficients.shape)
    spline = dataclasses.replace(cover.spline, coefficients=coefficients)

    per_piece = _PER_PIECE + _PER_OPERATION * operations(cover.rates)
    budget = int(max(4 * cover.flow.size, (size.seconds / 2 + 1) / per_piece))
    pace, work = proved_pace(memory, phase, cover, spline, tolerance, budget)
    if not (pace := (1 + _MARGIN) * max(pace, 1e-3)) < math.inf:
        return None
    excess = least_excess(cover, spline, pace, floors) + _MARGIN * unit
    return Fit(
        Subsolution(spline, cover.fineness, pace, excess),
        (unit * float(weights @ now.c) - excess) / pace,
        _errors(cover, pieces, now),
        _leaks(cover, now),
        size.step * int(now.steps) + size.compilation + per_piece * work,
        not size.fits(times=1.5),
    )


def _errors(cover: Cover, pieces: Pieces, now: Iterate) -> list[np.ndarray]:
    """The multipliers are the time that the relaxed paths spend on each piece.

    It counts against an axis as far as the slacks bend along that, or its width blurs a limit.
    """
    shape = [degree + 1 for degree in row_degrees(cover).values()]
    slacks, multipliers = (own[0].reshape(-1, *shape) for own in (now.slacks, now.multipliers))
    limits, errors = Limits(cover.model, cover.model.constraint), []
    cut = np.flatnonzero(limits.judge(pieces.boxes)[1])
    for j, (axis, i) in enumerate(zip(cover.spline.axes, cover.spline.variables, strict=True)):
        bends = abs(np.diff(slacks, min(2, shape[j] - 1), axis=1 + j))
        weights = bends.mean(axis=1 + j, keepdims=True).clip(max=1)
        if i in limits.reads:
            thin = pieces.boxes[..., cut]
            thin[:, i] = thin[:, i].mean(axis=0)
            is_barred, is_cut = limits.judge(thin)
            weights[cut[is_barred | ~is_cut]] += _BLURRED
        own = (multipliers * weights).reshape(pieces.size, -1).sum(axis=1)
        errors.append(np.bincount(pieces.cells[j], own, axis.cells))
    return errors


def _leaks(cover: Cover, now: Iterate) -> np.ndarray:
    spline, exits = cover.spline, cover.exits
    masses = now.multipliers[1].sum(axis=1)[cover.targets.size :][: exits.size]
    is_on = np.all(exits.boxes[:, None, list(spline.variables)] == spline.box[..., None], axis=0)
    return is_on @ masses
