"""Polynomials on slabs of time, by their Chebyshev coefficients in `xi` from -1 to 1.

None exceeds the sum of its absolute coefficients. Each table here is exact, or rounded once.
"""

import functools
import math

import numpy as np
from jaxtyping import Float

Series = Float[np.ndarray, "slabs terms columns"]
PerSlab = Float[np.ndarray, "slabs columns"]

EPSILON = 2.0**-53  # one rounding


def size_of(series: Series) -> PerSlab:
    return abs(series).sum(axis=1)


def at_ends(series: Series) -> tuple[PerSlab, PerSlab]:
    return (-1.0) ** np.arange(series.shape[1]) @ series, series.sum(axis=1)


def padded(series: Series, terms: int) -> Series:
    return np.pad(series, [(0, 0), (0, terms - series.shape[1]), (0, 0)])


def jumps(series: Series) -> PerSlab:
    """Bounds on the jump at the beginning of each slab."""
    (first, last), size = at_ends(series), size_of(series)
    rounding = (series.shape[1] + 4) * EPSILON * (size[1:] + size[:-1])
    return np.vstack([np.zeros_like(size[:1]), abs(first[1:] - last[:-1]) + rounding])


def change(series: Series) -> tuple[Series, PerSlab]:
    """The rate in time, times the slab's length; and a bound on its rounding."""
    table = derivative(series.shape[1])
    rounding = (len(table) + 4) * EPSILON * (table.sum(axis=0) @ abs(series))
    return 2 * table @ series, 2 * rounding


@functools.cache
def derivative(terms: int) -> np.ndarray:
    row, column = np.indices((terms, terms))
    return np.where((column > row) & ((column - row) % 2 == 1), column * (1.0 + (row > 0)), 0)


@functools.cache
def times_xi(terms: int) -> np.ndarray:
    """For a series whose last coefficient is 0."""
    table = (np.eye(terms, k=1) + np.eye(terms, k=-1)) / 2
    table[1, 0] = 1
    return table


@functools.cache
def on_cells(terms: int, cells: int) -> Float[np.ndarray, "cells terms terms"]:
    """To Bernstein coefficients on each of so many equal cells."""
    degree, orders = terms - 1, range(terms)
    weights = [[math.comb(degree - i, j - i) if i <= j else 0 for i in orders] for j in orders]
    below = [[math.comb(degree, j) * cells**k for k in orders] for j in orders]
    whole = np.array(weights, object) @ _in_powers(terms, cells)
    return (whole / np.array(below, object)).astype(float)


@functools.cache
def to_powers(terms: int) -> np.ndarray:
    """To the coefficients of the powers of `s`, which runs from 0 to 1."""
    return _in_powers(terms, 1)[0].astype(float)


def _in_powers(terms: int, cells: int) -> np.ndarray:
    """Whole numbers: column `k` is `cells**k T_k`, in powers of each cell's own `s`."""
    table = np.zeros((cells, terms, terms), object)
    lefts = np.arange(-cells, cells, 2).astype(object)
    table[:, 0, 0] = 1
    for k in range(1, terms):
        product = lefts[:, None] * table[..., k - 1] + 2 * np.roll(table[..., k - 1], 1, axis=1)
        table[..., k] = product if k == 1 else 2 * product - cells**2 * table[..., k - 2]
    return table
