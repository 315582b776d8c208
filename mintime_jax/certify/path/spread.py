"""The error at every node, from the transfers of all steps, without wrapping.

    errors = { generators w : |w| <= 1 },    generators <- [ matrix generators,  diag(new errors) ]

A box that is turned and boxed again grows at every step. Lohner's method turns the frame with it.
Here each new error keeps a frame of its own, as a generator of a zonotope, so none is boxed twice;
nor does a state that keeps still pick up the errors of the others. Only within a block of a few
steps are plain bounds multiplied.
"""

import numpy as np
from jaxtyping import Float

from ..taylor import SLACK
from .transfer import Transfer, times

_LONG_SUM = 1 + 1e-10  # for the rounding of a sum over all generators


def radii(
    transfer: Transfer, blocks: int, first: np.ndarray | None = None
) -> Float[np.ndarray, "steps+1 n"]:
    """Bounds on the magnitude of the error, which is 0 at the beginning, or at most `first`."""
    count, size = transfer.offset.shape
    length = -(-count // blocks)
    blocks = -(-count // length)

    def by_block(array: np.ndarray, neutral: np.ndarray | float) -> np.ndarray:
        padding = np.broadcast_to(neutral, (blocks * length - count, *array.shape[1:]))
        return np.concatenate([array, padding]).reshape(blocks, length, *array.shape[1:])

    steps = by_block(transfer.matrix, np.eye(size)), *(by_block(a, 0.0) for a in transfer[1:3])
    # From each block's beginning to the end of each of its steps.
    matrix, looseness, offset = (array.copy() for array in steps)
    for k in range(1, length):
        own, own_looseness, own_offset = (array[:, k] for array in steps)
        most = (abs(own) + own_looseness) * (1 + SLACK)
        unsure = (own_looseness + SLACK * abs(own)) @ abs(matrix[:, k - 1])
        matrix[:, k] = own @ matrix[:, k - 1]
        looseness[:, k] = most @ looseness[:, k - 1] + unsure * (1 + SLACK)
        offset[:, k] = times(most, offset[:, k - 1]) + own_offset * (1 + SLACK)
    looseness += SLACK * abs(matrix)
    generators, firsts = np.zeros((size, size * (blocks + 1))), np.zeros((blocks + 1, size))
    if first is not None:
        generators[:, :size], firsts[0] = np.diag(first), first
    for k in range(blocks):
        used = size * (k + (first is not None))
        generators[:, :used] = matrix[k, -1] @ generators[:, :used]
        new = (looseness[k, -1] @ firsts[k] + offset[k, -1]) * (1 + SLACK)
        generators[:, used : used + size] = np.diag(new)
        firsts[k + 1] = abs(generators[:, : used + size]).sum(axis=1) * _LONG_SUM
    within = (times(abs(matrix) + looseness, firsts[:-1, None]) + offset) * (1 + SLACK)
    within[:, -1] = firsts[1:]
    return np.vstack([firsts[0], within.reshape(-1, size)[:count]])
