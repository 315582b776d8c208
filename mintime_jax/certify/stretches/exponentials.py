"""The costate's flow `exp(A' s)` at equal steps of `s`, enclosed as a middle and a radius."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..taylor import SLACK

Enclosed = tuple[np.ndarray, np.ndarray]

_TERMS = 12  # of the series, on a step that is at most an eighth


class Exponentials(NamedTuple):
    table: Float[np.ndarray, "steps+1 n n"]
    error: Float[np.ndarray, "n n"]  # of any of those
    most: Float[np.ndarray, "n n"]  # the magnitude of each entry, at any time up to the last


def exponentials(
    matrix: np.ndarray, radius: np.ndarray, step: float, doublings: int
) -> Exponentials:
    """Of `A'`, for `2**doublings` steps. It may overflow."""
    size, norm = len(matrix), float((abs(matrix) + radius).sum(axis=0).max() * step)
    halvings = int(np.clip(np.ceil(np.log2(16 * norm + 1e-300)), 0, 60))
    generator = (
        matrix.T * step / 2**halvings,
        (radius.T + SLACK * abs(matrix.T)) * step / 2**halvings * (1 + SLACK),
    )
    term = one = np.eye(size), np.zeros((size, size))
    total, within = term, np.eye(size)
    for k in range(1, _TERMS):
        term = _product(term, (generator[0] / k, generator[1] / k + SLACK * abs(generator[0])))
        total = total[0] + term[0], total[1] + term[1] + SLACK * (abs(total[0]) + abs(term[0]))
        within = within + abs(term[0]) + term[1]
    # The rest of the series fills only the entries that some power of the matrix does.
    is_filled = (
        np.linalg.matrix_power((np.eye(size) + abs(matrix.T) + radius.T > 0) * 1.0, size) > 0
    )
    rest = is_filled * (1e-19 if norm <= 2**halvings / 8 else np.inf)
    total, within = (total[0], total[1] + rest), (within + rest) * (1 + SLACK)
    for _ in range(halvings):
        within = np.maximum(within, within @ (abs(total[0]) + total[1]) * (1 + SLACK))
        total = _product(total, total)
    table = one[0][None], one[1][None]
    for _ in range(doublings):
        later = _product(table, total)
        table, total = (
            (np.r_[table[0], later[0]], np.r_[table[1], later[1]]),
            _product(total, total),
        )
    middles, errors = np.r_[table[0], total[0][None]], np.r_[table[1], total[1][None]]
    most = ((abs(middles) + errors) @ within).max(axis=0) * (1 + SLACK)
    return Exponentials(middles, errors.max(axis=0), most)


def _product(a: Enclosed, b: Enclosed) -> Enclosed:
    radius = (a[1] + SLACK * abs(a[0])) @ abs(b[0]) + (abs(a[0]) + a[1]) @ b[1]
    return a[0] @ b[0], radius * (1 + SLACK)
