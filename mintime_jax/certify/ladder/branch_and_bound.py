"""The Taylor certifier: split boxes until a claim holds on each.

    a claim holds on a box   if it holds on both its halves

The search is depth first, a batch at a time, so it holds at most a batch of boxes for each
halving; that is capped in turn. A claim holds only if no box is left.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...errors import UnsupportedError
from ...expression.calculus import variables
from ...expression.grid import Array
from ...model.model import Model
from ...runtime import devices
from ...runtime.clock import Clock
from ...runtime.kernel import Kernel
from ...value.function import ValueFunction
from .. import tape, taylor
from . import claims, pieces
from .claims import Claim, Outcome
from .judge import judge

_MOST_BOXES = 2**22
_MOST_BATCHES = 64  # where that is more: a batch grows with the devices
_BEFORE_COMPILING = 3_000_000  # in the units of `_verdicts`, about as long as a compilation takes
_SURVEYED = 512
_NEARLY_FREE = 512  # boxes: a verdict on fewer costs about as much
_NARROWEST = 2.0**-44  # of the domain

Splitter = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]


def input_models(xp: Any, value: pieces.Pieces, boxes: Array, shape: pieces.Shape) -> Array:
    lower, upper = boxes
    jets = pieces.jets(xp, value, lower, upper, shape)
    return xp.concatenate([taylor.variables(xp, lower, upper), jets])


def verdicts(xp: Any, program: Any, inputs: Array, machine: tape.Machine, dimension: int) -> Array:
    tables, code, objectives, total, band = program
    registers = tape.run(xp, machine, tables, code, inputs, dimension)
    bound, urgency, point, violated = judge(
        xp, registers, code.outputs, objectives, total, band, dimension
    )
    return xp.concatenate([bound[None], violated[None], urgency, point])


# Two kernels, so that a new basis does not recompile the machine.
@Kernel
def _inputs(value: pieces.Pieces, boxes: Array, *, shape: pieces.Shape, over: Any) -> Array:
    return devices.spread(lambda v, b: input_models(jnp, v, b[0], shape)[None], over, value, boxes)


@Kernel
def _verdicts(
    program: Any, inputs: Array, *, machine: tape.Machine, dimension: int, over: Any
) -> Array:
    return devices.spread(
        lambda p, i: verdicts(jnp, p, i[0], machine, dimension)[None], over, program, inputs
    )


class TaylorCertifier:
    def __init__(self, model: Model) -> None:
        self.size = 1 + model.size
        self.coordinates = claims.coordinates(model)
        self.inputs = [*self.coordinates, *claims.jet(model)]
        self.over = devices.mesh()
        self.machine = tape.Machine()
        # The same arithmetic runs in NumPy until there is enough work to repay a compilation.
        self.before_compiling = 0 if self.over or devices.is_accelerator() else _BEFORE_COMPILING

    def decide(self, claim: Claim, value: ValueFunction, clock: Clock, budget: float) -> Outcome:
        roots, split = self._prepare(claim, value)
        chunks, work, nowhere = [roots] * bool(roots.size), 0, np.zeros((self.size, 0))
        room = max(_MOST_BOXES, _MOST_BATCHES * self._batch(value))
        while chunks:
            if work >= budget or sum(c.shape[2] for c in chunks) > room or clock.expired():
                return Outcome(False, nowhere, work)
            boxes = _pop(chunks, self._batch(value))
            parts, witnesses = split(boxes, 0 if chunks else _NEARLY_FREE)
            work += boxes.shape[2]
            if witnesses.size:
                return Outcome(False, witnesses, work)
            chunks += [parts] * bool(parts.size)
        return Outcome(True, nowhere, work)

    def forecast(self, claim: Claim, value: ValueFunction, clock: Clock, budget: float) -> Outcome:
        """The work that `decide` would need, from a thinning of its tree. It proves nothing."""
        boxes, split = self._prepare(claim, value)
        rng, weight, work = np.random.default_rng(0), 1.0, 0.0
        witnesses = np.zeros((self.size, 0))
        while boxes.size and not witnesses.size and work < budget and not clock.expired():
            count = boxes.shape[2]
            work += weight * count
            weight *= max(count / _SURVEYED, 1)
            boxes, witnesses = split(boxes[..., rng.permutation(count)[:_SURVEYED]], 0)
        return Outcome(False, witnesses, int(work))

    def _prepare(self, claim: Claim, value: ValueFunction) -> tuple[np.ndarray, Splitter]:
        """The first boxes, as `(2, dimension, count)`, and the step that acts on such boxes."""
        outputs = [*claim.objectives, *claim.constraints]
        self.machine, tables, code = tape.assemble(outputs, self.inputs, self.machine)
        program = (tables, code, len(claim.objectives), len(outputs), claim.band)
        cells = pieces.to_pieces(value.basis, value.coefficients)
        roots = np.stack(pieces.split_at_breaks(claim.boxes, cells.breaks)).transpose(0, 2, 1)
        # Each process judges a part of every batch, so all must be proving the same thing.
        if not devices.all_hold((self.machine[:4], program, cells, roots)):
            raise UnsupportedError(
                "the processes hold different claims; give each the same problem, options, "
                "versions and kind of device"
            )
        widths = np.ptp(roots, axis=(0, 2))[:, None] + 1e-300 if roots.size else np.ones(1)
        used = variables(outputs)
        matters = np.array(
            [i < self.size or z.data in used for i, z in enumerate(self.coordinates)]
        )

        def split(boxes: np.ndarray, room: int) -> tuple[np.ndarray, np.ndarray]:
            """Parts of the boxes on which the claim is in doubt, and points where it fails.

            Each is halved, and again while the parts number no more than `room`.
            """
            verdict = self._verdicts(program, cells, value, boxes)
            doubtful = ~(verdict[0] >= 0)
            boxes, verdict = boxes[..., doubtful], verdict[:, doubtful]
            violated, (urgency, point) = verdict[1] > 0, np.split(verdict[2:], 2)
            points = boxes[0] / 2 + boxes[1] / 2 + (boxes[1] - boxes[0]) / 2 * np.nan_to_num(point)
            parts, urgency, is_stuck = _halve(boxes, urgency, widths, matters)
            for _ in range(5):
                if 2 * parts.shape[2] <= room:
                    parts, urgency, _ = _halve(parts, urgency, widths, matters)
            return parts, points[:, violated | is_stuck]

        return roots, split

    def _batch(self, value: ValueFunction) -> int:
        dimension, monomials = (
            len(self.coordinates),
            len(pieces.exponents(pieces.shape_of(value.basis))),
        )
        rows = self.machine.registers * (dimension + 3) * (dimension + 4) // 2 + 4 * monomials
        side = 2 ** int(np.log2(np.clip(devices.block_bytes() / (8 * rows), 1024, 2**18)))
        return side * (1 if self.over is None else self.over.size)

    def _verdicts(
        self, program: Any, cells: pieces.Pieces, value: ValueFunction, boxes: Array
    ) -> Array:
        (_, dimension, count), shape = boxes.shape, pieces.shape_of(value.basis)
        if self.before_compiling > 0:
            self.before_compiling -= count * (15 * dimension + len(cells.coefficients))
            with np.errstate(all="ignore"):
                return verdicts(
                    np, program, input_models(np, cells, boxes, shape), self.machine, dimension
                )
        padded = np.pad(boxes, [(0, 0), (0, 0), (0, self._batch(value) - count)], "edge")
        parts = np.stack(np.split(padded, 1 if self.over is None else self.over.size, axis=2))
        models = _inputs.on_device(cells, parts, shape=shape, over=self.over)
        results = _verdicts(
            program, models, machine=self.machine, dimension=dimension, over=self.over
        )
        return np.concatenate(results, axis=1)[:, :count]


def _halve(
    boxes: np.ndarray, urgency: np.ndarray, widths: np.ndarray, matters: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The halves of each box, a guess at their urgencies, and whether the split was futile."""
    lower, upper = boxes
    middle, size = lower / 2 + upper / 2, (upper - lower) / widths * matters[:, None]
    urgency = np.fmin(urgency, 1e40) * (1 + 1e-6 * size) + 1e-200 * size
    chosen = np.arange(len(size))[:, None] == np.argmax(np.where(size > 0, urgency, -1), axis=0)
    # No split helps once the axis that is to blame has run out of digits.
    helps = np.any(chosen & (size > _NARROWEST) & (lower < middle) & (middle < upper), axis=0)
    halves = [[lower, np.where(chosen, middle, upper)], [np.where(chosen, middle, lower), upper]]
    urgency = np.repeat(np.where(chosen, urgency / 4, urgency), 2, axis=1)
    return np.stack(halves, axis=-1).reshape(2, len(size), -1), urgency, ~helps


def _pop(chunks: list[np.ndarray], count: int) -> np.ndarray:
    taken: list[np.ndarray] = []
    while chunks and count > 0:
        chunk = chunks.pop()
        if chunk.shape[2] > count:
            chunks.append(chunk[..., :-count])
        taken.append(chunk[..., -count:])
        count -= taken[-1].shape[2]
    return np.concatenate(taken, axis=2)
