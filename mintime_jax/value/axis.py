"""Functions of one variable. Each family is a table of polynomials on cells."""

import functools
from fractions import Fraction
from itertools import accumulate
from operator import mul
from typing import Any

import numpy as np

from ..arithmetic.backend import Array
from ..runtime.tree import Tree, static

POLYNOMIAL = ("chebyshev", "monomial")
SPLINE = ("spline", "periodic")


class Axis(Tree):
    """On cell `c`, function `c + j` is `sum(table[c, j, p] * y**p)`, with `y` from -1 to 1.

    A polynomial family has one cell. Splines are B-splines with simple interior knots, so
    they are continuous; periodic ones are numbered modulo the number of cells. Each entry of
    `table` is the exact coefficient, correctly rounded, which the proof relies on.
    """

    breaks: Array
    table: Array
    kind: str = static()

    @property
    def cells(self) -> int:
        return self.table.shape[-3]

    @property
    def degree(self) -> int:
        return self.table.shape[-1] - 1

    @property
    def size(self) -> int:
        return self.cells if self.kind == "periodic" else self.cells + self.degree

    def cell(self, xp: Any, z: Array) -> Array:
        return xp.sum(z[..., None] >= self.breaks[1:-1], axis=-1)

    def on_cells(self, xp: Any, cells: Array, beyond: Array) -> Array:
        """A cell's own functions and their rates, as `(2, points, functions, cells)`.

        The rows of `beyond` are distances from the beginning of each cell.
        """
        scale = 2 / xp.asarray(self.breaks[1:] - self.breaks[:-1], beyond.dtype)[cells]
        y, table = (beyond * scale - 1)[:, None], xp.asarray(self.table, beyond.dtype)[cells].T
        value, rate = table[-1] + 0 * y, 0.0
        for coefficient in table[-2::-1]:
            value, rate = value * y + coefficient, rate * y + value
        return xp.stack([value, rate * scale])

    def functions(self, xp: Any, z: Array, picks: np.ndarray) -> Array:
        """The functions numbered `picks` at `z`, and their rates, as `(2, picks, points)`."""
        breaks = xp.asarray(self.breaks, z.dtype)
        scales = 2 / (breaks[1:, None] - breaks[:-1, None])
        y = (z - breaks[:-1, None]) * scales - 1
        powers = xp.stack(list(accumulate([y] * self.degree, mul, initial=xp.ones_like(y))), 1)
        derivative = np.diag(np.arange(1, self.degree + 1), -1).astype(z.dtype)
        # Picking the functions by a matrix product is several times faster than by indexing.
        if self.kind in POLYNOMIAL:  # its table is known before any trace, and costs no kernel
            table = _polynomial_table(self.kind, self.degree)[picks].astype(z.dtype)
            is_rate = np.array([False, True])[:, None, None]
            matrix = np.stack([table, table @ derivative]) * xp.where(is_rate, scales, 1)
        else:
            # Each function as a polynomial on every cell; `powers` is zero outside a point's own.
            cells, local = np.ogrid[: self.cells, : self.degree + 1]
            present = (cells + local) % self.size == picks[:, None, None]
            table = xp.asarray(self.table, z.dtype)
            both = xp.stack([table, table @ derivative * scales[..., None]])
            matrix = xp.sum(both[:, None] * present[..., None], axis=3)
            first, last = cells == 0, cells == self.cells - 1
            own = ((z >= breaks[:-1, None]) | first) & ((z < breaks[1:, None]) | last)
            powers = xp.where(own[:, None], powers, 0)
        product = matrix.reshape(2 * len(picks), -1) @ powers.reshape(-1, len(z))
        return product.reshape(2, len(picks), len(z))


def make_axis(kind: str, degree: int, breaks: Any) -> Axis:
    breaks = np.asarray(breaks, float)
    if kind in SPLINE:
        return Axis(breaks, _spline_table(kind, degree, tuple(breaks.tolist())), kind)
    return Axis(breaks, _polynomial_table(kind, degree)[None], kind)


@functools.cache
def _polynomial_table(kind: str, degree: int) -> np.ndarray:
    table = np.eye(degree + 1)
    for j in range(2, degree + 1) if kind == "chebyshev" else ():
        table[j] = 2 * np.roll(table[j - 1], 1) - table[j - 2]  # whole numbers, so exact
    return table


@functools.lru_cache(maxsize=256)
def _spline_table(kind: str, degree: int, breaks: tuple[float, ...]) -> np.ndarray:
    """The Cox-de Boor recurrence, on polynomials with rational coefficients."""
    cells, exact = len(breaks) - 1, [Fraction(b) for b in breaks]

    def knot(i: int) -> Fraction:
        if kind == "periodic":
            return exact[i % cells] + (i // cells) * (exact[-1] - exact[0])
        return exact[min(max(i, 0), cells)]

    table = np.zeros((cells, degree + 1, degree + 1))
    for cell in range(cells):
        middle, half = (knot(cell) + knot(cell + 1)) / 2, (knot(cell + 1) - knot(cell)) / 2
        pieces = np.array([[Fraction(1)]])
        for order in range(1, degree + 1):
            grown = np.zeros((order + 1, order + 1), object)
            for j, piece in enumerate(pieces):
                left, right = knot(cell + j + 1 - order), knot(cell + j + 1)
                rising = np.r_[piece * (middle - left), 0] + np.r_[0, piece * half]
                grown[j + 1] += rising / (right - left)
                grown[j] += np.r_[piece, 0] - rising / (right - left)
            pieces = grown
        table[cell] = pieces.astype(float)
    return table
