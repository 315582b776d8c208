"""The search of `descent`, on a card: the pending boxes stay there, as a stack of fixed height.

    pop a batch,  judge it,  push the halves of the boxes that stay in doubt

That loop is one kernel. Its batch has one of a few sizes, and is always three quarters full; the
host takes over when too few boxes are left for the smallest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...arithmetic import piecewise
from ...arithmetic.backend import Array
from ...runtime import devices
from ...runtime.clock import Clock
from ...runtime.kernel import Kernel
from ...runtime.portable import portable
from .. import tape
from .descent import (
    SMALLEST_BATCH,
    Chunk,
    Descent,
    Inequality,
    halve,
    input_models,
    verdicts,
    worst_points,
)

TURNS = 32  # in one call. Each adds at most a batch, so the stack is twice as many batches high
_GROWTH = 8  # from one size of batch to the next
_WITNESSES = 512  # the most that come back


class Stack(NamedTuple):
    boxes: Float[Array, "2 dimension height"]
    count: Array  # the first so many are pending
    work: Array  # boxes judged
    turns: Array
    witnesses: Float[Array, "dimension witnesses"]
    found: Array  # the first so many of those are points where the claim fails


@Kernel
def _search(
    numbers: tuple[Any, ...],
    boxes: Array,
    count: Array,
    budget: Array,
    *,
    machine: tape.Machine,
    shape: piecewise.Shape,
    batch: int,
) -> Stack:
    program, cells, widths, matters = numbers
    _, dimension, height = boxes.shape

    def turn(stack: Stack) -> Stack:
        bottom = jnp.maximum(stack.count - batch, 0)
        popped = jax.lax.dynamic_slice_in_dim(stack.boxes, bottom, batch, axis=2)
        verdict = verdicts(
            jnp, program, input_models(jnp, cells, popped, shape), machine, dimension
        )
        is_doubtful = (bottom + jnp.arange(batch) < stack.count) & ~(verdict[0] >= 0)
        first = jnp.argsort(~is_doubtful, stable=True)
        popped, verdict, is_doubtful = popped[..., first], verdict[:, first], is_doubtful[first]
        halves, _, is_stuck = halve(jnp, popped, verdict[2 : 2 + dimension], widths, matters)
        fails = is_doubtful & ((verdict[1] > 0) | is_stuck)
        failing = jnp.argsort(~fails, stable=True)[:_WITNESSES]
        return Stack(
            jax.lax.dynamic_update_slice_in_dim(stack.boxes, halves, bottom, axis=2),
            bottom + 2 * is_doubtful.sum(),
            stack.work + stack.count - bottom,
            stack.turns + 1,
            worst_points(jnp, popped, verdict)[:, failing],
            fails.sum(),
        )

    def goes_on(stack: Stack) -> Array:
        # XLA would shift a slice that does not fit, and so overwrite pending boxes.
        has_room = jnp.maximum(stack.count, batch) + batch <= height
        is_due = (stack.turns < TURNS) & (stack.work < budget) & (stack.found == 0)
        return has_room & is_due & _fills(stack.count, batch)

    none, nowhere = jnp.zeros((), int), jnp.zeros((dimension, min(_WITNESSES, batch)))
    return jax.lax.while_loop(goes_on, turn, Stack(boxes, count, none, none, nowhere, none))


@Kernel
def _resized(boxes: Array, *, height: int) -> Array:
    return jnp.pad(boxes[..., :height], [(0, 0), (0, 0), (0, max(height - boxes.shape[2], 0))])


def _fills(count: Any, batch: int) -> Any:
    return 4 * count >= 3 * batch


class OnACard:
    """Boxes travel in arrays whose length is a power of two, so that few shapes are compiled."""

    def __init__(self, inequality: Inequality, boxes: Chunk, card: devices.Device) -> None:
        self.inequality, self.card, self.count = inequality, card, boxes.shape[2]
        padding = [(0, 0), (0, 0), (0, _power_of_two(self.count) - self.count)]
        numbers = inequality.program, inequality.cells, inequality.widths, inequality.matters
        self.numbers, self.boxes = devices.sent((numbers, np.pad(boxes, padding)), card)

    def search(self, batch: int, budget: float) -> tuple[int, np.ndarray]:
        """The boxes that one call has judged, and the points where the claim fails."""
        if self.boxes.shape[2] != (height := 2 * TURNS * batch):
            assert self.count <= height
            self.boxes = _resized.on(self.card).on_device(self.boxes, height=height)
        shapes = {"machine": self.inequality.machine, "shape": self.inequality.shape}
        stack = _search.on(self.card).on_device(
            self.numbers,
            self.boxes,
            np.int64(self.count),
            np.float64(budget),
            batch=batch,
            **shapes,
        )
        self.boxes, counts = stack.boxes, (stack.count, stack.work, stack.found)
        self.count, work, found = map(int, devices.fetched(counts))
        nowhere = np.zeros((len(stack.witnesses), 0))
        return work, devices.fetched(stack.witnesses)[:, :found] if found else nowhere

    def pending(self) -> list[Chunk]:
        if self.count == 0:
            return []
        few = _resized.on(self.card)(self.boxes, height=_power_of_two(self.count))
        return [few[..., : self.count]]


def _power_of_two(count: int) -> int:
    return max(1 << (count - 1).bit_length(), SMALLEST_BATCH)


def batches(inequality: Inequality, card: devices.Device) -> list[int]:
    """Their sizes, up to the widest that the card's memory allows."""
    sizes, widest = [SMALLEST_BATCH], inequality.widest(card)
    while sizes[-1] < widest:
        sizes.append(min(_GROWTH * sizes[-1], widest))
    return sizes


@portable
def descend_on_card(
    inequality: Inequality, boxes: Chunk, number: int, done: int, budget: float, clock: Clock
) -> Descent:
    """On the card of this `number`, until the boxes are too few or too many for it.

    Each size of batch is compiled when it is first used. So a wider one waits until the proof has
    shown itself long, by the boxes that are `done` or by those that pile up.
    """
    if not devices.is_accelerator():
        raise RuntimeError("This process has no card, so the one that asked must do it itself.")
    card = devices.own()[number % len(devices.own())]
    stack, sizes, work = OnACard(inequality, boxes, card), batches(inequality, card), 0
    while work < budget and stack.count <= TURNS * sizes[-1] and not clock.expired():
        earned = max(sizes[0], 2 * (done + work) / TURNS, _GROWTH * stack.count / TURNS)
        if not (
            fitting := [size for size in sizes if size <= earned and _fills(stack.count, size)]
        ):
            break
        judged, witnesses = stack.search(fitting[-1], budget - work)
        work += judged
        if witnesses.size:
            return Descent([boxes], witnesses, work)
    return Descent(stack.pending(), np.zeros((boxes.shape[1], 0)), work)
