"""Exact steps of `z' = M z`, by scaling and squaring. Nothing here is trusted by a proof.

The exponential is kept as `exp(h M) - I`, so that squaring loses no slow mode to rounding.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Matrices = Float[np.ndarray, "*batch n n"]

_SHORT = 0.25  # the norm of `h M` up to which the series serves
_TERMS = 13
_KEPT = 8  # matrices of whole steps


class Phi(NamedTuple):
    """Over a step of `x' = A x + w`, with `w` held, the end is `x + change x + h means[0] w`.

    The state's mean is `means[0] x + h means[1] w`. With the weight `1 - s`, the next two serve.
    """

    change: Matrices  # exp(h A) - I
    means: Float[np.ndarray, "orders *batch n n"]  # the functions phi_1, phi_2 and so on, of `h A`

    def doubled(self) -> "Phi":
        change, means = self
        doubled = means + change @ means
        for k, j in zip(*np.tril_indices(len(means)), strict=True):
            doubled[k] += means[j] / math.factorial(k - j)
        halves = 0.5 ** np.arange(1, len(means) + 1).reshape(-1, *[1] * change.ndim)
        return Phi(2 * change + change @ change, doubled * halves)


def phi_functions(scaled: Matrices, orders: int) -> Phi:
    halvings = max(math.frexp(_norm(scaled) / _SHORT)[1], 0)
    small, identity = np.ldexp(scaled, -halvings), np.eye(scaled.shape[-1])
    means = [np.zeros(small.shape)]
    for order in range(_TERMS, 0, -1):
        means = [identity / math.factorial(order) + small @ means[0], *means][:orders]
    phi = Phi(small @ means[0], np.stack(means))
    for _ in range(halvings):
        phi = phi.doubled()
    return phi


class Flow:
    """Of `x' = matrix (x, held)`, over any time: one product for each of its binary digits."""

    def __init__(self, matrix: Float[np.ndarray, "n z"]) -> None:
        self.size, width = matrix.shape
        self.generator = np.pad(matrix, [(0, width - self.size), (0, 0)])
        self.shortest = 2.0 ** math.floor(
            math.log2(_SHORT / (_norm(matrix[:, : self.size]) + 1e-200))
        )
        self._changes: dict[int, np.ndarray] = {}
        self._whole = functools.lru_cache(_KEPT)(functools.partial(self.forward, np.eye(width)))

    def over(self, time: float) -> Float[np.ndarray, "z z"]:
        """`forward` as a matrix. Times that differ only by their rounding share one."""
        return self._whole(float(f"{time:.11e}"))

    def forward(
        self, rows: Float[np.ndarray, "rows z"], times: Float[np.ndarray, " rows"] | float
    ) -> np.ndarray:
        """Where each row `(x, held)` is after its time."""
        return self._applied(rows, times, is_state=True)

    def backward(self, rows: Float[np.ndarray, "rows z"], time: float) -> np.ndarray:
        """Linear functions of the end, as functions of the beginning."""
        return self._applied(rows, time, is_state=False)

    def _applied(
        self, rows: np.ndarray, times: np.ndarray | float, *, is_state: bool
    ) -> np.ndarray:
        counts, rest = np.divmod(np.broadcast_to(times, len(rows)), self.shortest)
        generator, result = self.generator.T if is_state else self.generator, rows
        with np.errstate(all="ignore"):
            for order in range(_TERMS, 0, -1):
                result = rows + rest[:, None] / order * (result @ generator)
            for digit in range(math.frexp(counts.max(initial=0))[1]):
                if (is_set := np.floor(np.ldexp(counts, -digit)) % 2 == 1).any():
                    change = self._change(digit)
                    result[is_set] += result[is_set] @ (change.T if is_state else change)
        return result

    def _change(self, digit: int) -> np.ndarray:
        for level in range(len(self._changes), digit + 1):
            if level == 0:
                change = small = self.shortest * self.generator
                for order in range(_TERMS, 1, -1):
                    change = small + small @ change / order
            else:
                change = (half := self._changes[level - 1]) @ half + 2 * half
            self._changes[level] = change
        return self._changes[digit]


def _norm(matrices: Matrices) -> float:
    return float(abs(matrices).sum(axis=-1).max(initial=0))
