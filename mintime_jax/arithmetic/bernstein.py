"""Polynomials on boxes, from their values on a grid to Bernstein's coefficients.

A polynomial lies between the least and the greatest of those. The last axis runs over the boxes.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from .backend import Array
from .rounding import roundoff


def nodes(degree: int) -> np.ndarray:
    """Equally spaced on `[-1, 1]`."""
    return np.linspace(-1, 1, degree + 1) if degree else np.zeros(1)


@functools.cache
def from_values(degree: int) -> np.ndarray:
    """The inverse of the basis at the nodes, by exact elimination, rounded once."""
    size, places = degree + 1, [Fraction(k, degree or 1) for k in range(degree + 1)]
    basis = [
        [math.comb(degree, j) * z**j * (1 - z) ** (degree - j) for j in range(size)] for z in places
    ]
    both = np.hstack([np.array(basis, object), np.eye(size, dtype=int).astype(object)])
    for i in range(size):
        row = both[i] / both[i, i]
        both = both - np.outer(both[:, i], row)
        both[i] = row
    return both[:, size:].astype(float)


def coefficients(xp: Any, values: Array) -> Array:
    """Along each axis but the last, it has one value more than its degree."""
    for axis, size in enumerate(values.shape[:-1]):
        if size > 2:
            values = along(xp, from_values(size - 1)[..., None], values, axis)
    return values


def along(xp: Any, matrices: Array, tensors: Array, axis: int) -> Array:
    """Each box's matrix times that axis of its tensor. As a sum, it suits these small sizes."""
    spread = (*matrices.shape[:2], *[1] * (tensors.ndim - axis - 2), -1)
    return (matrices.reshape(spread) * xp.expand_dims(tensors, axis)).sum(axis=axis + 1)


def allowance(degrees: Sequence[int], terms: np.ndarray) -> np.ndarray:
    """For the rounding of `coefficients`, and of values whose absolute terms sum to `terms`."""
    return roundoff(terms * math.prod(abs(from_values(n)).sum(axis=1).max() for n in degrees))
