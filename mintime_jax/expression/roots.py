"""The root `y` of `r(y, p) = 0`, as a function of `p`. It is defined only where it is shown unique.

Let `J` hold the Jacobian in `y` for *all* `y`, and let `C J` have a dominant diagonal for some
matrix `C`. Then there is exactly one root, and by the mean value theorem, for any guess `g`,

    |y - g| <= M^-1 |C r(g, p)|,    where M is the comparison matrix of C J

That is a step of the interval Newton method. Each is repeated on the box that the last one gave.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arithmetic import taylor
from ..arithmetic.backend import Array, loop
from ..arithmetic.dominance import largest_solution
from ..arithmetic.interval import Interval
from ..arithmetic.rounding import down, up
from ..errors import UnsupportedError
from ..runtime.portable import portable
from . import matrices
from .calculus import derivative, digest_of, substitute, variables, written_out
from .call import Callee
from .continuity import is_continuous
from .enclosure import Enclosure
from .formula import Formula
from .models import taylor_models
from .node import Node, operations, ordered, variable

_NEWTON_STEPS, _NARROWINGS, _CHORD_STEPS = 60, 2, 3
# Where each unknown's line is cut, so that `y * y` and `y * abs(y)` have a sign on each piece.
_CUTS = {1: (1e-9, 0.25, 1.0, 4.0), 2: (1e-9, 1.0), 3: (1e-9,), 4: (1e-9,), 5: (1e-9,)}
_numbers = itertools.count(10**6)  # far beyond the problem's own variables


def unknowns(count: int) -> list[Node]:
    return [variable(-next(_numbers)) for _ in range(count)]


def solution(residual: list[Node], ys: list[Node]) -> list[Node] | None:
    """The root, as calls. `None` unless the equations are few, square and continuous."""
    if not 0 < len(residual) == len(ys) <= matrices.LARGEST:
        return None
    moving = set(ys)
    for node in ordered(residual):
        if not moving.isdisjoint(node.args):
            moving.add(node)
    read = (*residual, *(arg for node in ordered(residual) if node in moving for arg in node.args))
    args = [node for node in dict.fromkeys(read) if node not in moving and variables([node])]
    names = {node: variable(k) for k, node in enumerate([*ys, *args])}
    own = written_out(substitute(residual, names, keep_nan=True))
    is_plain = not any(node.op in ("lookup", "opaque", "entry") for node in ordered(own))
    return Root(own, len(args))(*args) if args and is_plain and is_continuous(own) else None


@portable
class Root(Callee):
    may_be_special = True

    def __init__(self, residual: Sequence[Node], inputs: int) -> None:
        """It is in the variables `(y, p)`."""
        self.residual, self.inputs, self.size = tuple(residual), inputs, len(residual)
        self.digest = f"{digest_of(residual)} = 0 ({inputs})"
        self._rates = np.array([derivative(residual, j) for j in range(self.size + inputs)]).T
        jacobian = list(self._rates[:, : self.size].flat)
        self._both, self._jacobian = Formula.of([*residual, *jacobian]), Enclosure(jacobian)
        self._residual = Enclosure(residual)
        self.operations = _NEWTON_STEPS * operations([*residual, *jacobian])
        self.work = (_NARROWINGS + _CHORD_STEPS) * operations(residual)

    def __reduce__(self) -> tuple[Any, ...]:
        return Root, (self.residual, self.inputs)

    def values(self, xp: Any, inputs: Array) -> Array:
        """By Newton's method, whose steps shrink until they lower the residual."""

        def judged(y: Array) -> tuple[Array, Array]:
            residual, jacobian = self._at(xp, y, inputs)
            return abs(residual).sum(axis=0), (_inverse(xp, jacobian) * residual).sum(axis=1)

        def step(_: Any, carry: Any) -> Any:
            y, size, move, share = carry
            trial = y - share * move
            found = trial, *judged(trial), xp.minimum(4 * share, 1)
            pairs = zip(found, (y, size, move, share / 8), strict=True)
            return tuple(xp.where(found[1] <= size, new, old) for new, old in pairs)

        y = xp.zeros((self.size, inputs.shape[1]), inputs.dtype)
        carry = y, *judged(y), xp.ones_like(y[0])
        if xp is not np:
            return loop(xp, 0, _NEWTON_STEPS, step, carry)[0]
        for _ in range(_NEWTON_STEPS):
            if not np.any(abs((carry := step(_, carry))[2]) > 1e-14 * abs(carry[0])):
                break
        return carry[0] - np.nan_to_num(carry[2])

    def intervals(self, inputs: Interval) -> Interval:
        return self._enclosed(inputs)[0]

    def _enclosed(self, inputs: Interval) -> tuple[Interval, Array, Array, Interval]:
        """And the guess, the inverse Jacobian there, and the Jacobian anywhere."""
        middle = np.nan_to_num(inputs.lower / 2 + inputs.upper / 2, posinf=0, neginf=0)
        guess = np.nan_to_num(self.values(np, middle))
        inverse = np.nan_to_num(_inverse(np, self._at(np, guess, middle)[1]))
        residual = self._residual(np.r_[guess, inputs.lower], np.r_[guess, inputs.upper])
        anywhere = self._anywhere(inputs)
        radius = largest_solution(anywhere, residual, inverse)
        for _ in range(_NARROWINGS):
            jacobian = self._within(down(guess - radius), up(guess + radius), inputs, anywhere)
            radius = np.minimum(radius, largest_solution(jacobian, residual, inverse))
        is_lost = np.isinf(radius) | inputs.undefined.any(axis=0)
        return Interval(down(guess - radius), up(guess + radius), is_lost), guess, inverse, anywhere

    def _anywhere(self, inputs: Interval) -> Interval:
        cuts = np.array([*_CUTS.get(self.size, ()), np.inf])
        line = [*itertools.pairwise(np.r_[-cuts[::-1], cuts])]
        pieces = np.array([*itertools.product(line, repeat=self.size)]).T[..., None]
        reads_inputs = (
            max(variables(list(self._rates[:, : self.size].flat)), default=0) >= self.size
        )
        given = np.stack(inputs[:2])[:, :, None, : None if reads_inputs else 1]
        shape = pieces.shape[2], given.shape[3]
        ends = [np.broadcast_to(own, (*own.shape[:2], *shape)) for own in (pieces, given)]
        lower, upper, undefined = self._jacobian(*np.hstack(ends).reshape(2, -1, np.prod(shape)))
        square = self.size, self.size, *shape
        everywhere = np.full((self.size, inputs.lower.shape[1]), np.inf)
        is_lost = self._residual(np.r_[-everywhere, inputs.lower], np.r_[everywhere, inputs.upper])
        fields = (
            lower.reshape(square).min(axis=2),
            upper.reshape(square).max(axis=2),
            undefined.reshape(square).any(axis=2) | is_lost.undefined.any(axis=0),
        )
        return Interval(*np.broadcast_arrays(*fields))

    def _within(self, lower: Array, upper: Array, inputs: Interval, anywhere: Interval) -> Interval:
        """The Jacobian, for roots in that box."""
        found = self._jacobian(np.r_[lower, inputs.lower], np.r_[upper, inputs.upper])
        least, most = (end.reshape(anywhere.lower.shape) for end in found[:2])
        least, most = np.fmax(least, anywhere.lower), np.fmin(most, anywhere.upper)
        return Interval(least, most, anywhere.undefined)

    def models(self, inputs: np.ndarray, dimension: int) -> np.ndarray:
        """The guess is a quadratic, from a few steps with one Jacobian."""
        given = taylor.unpack(inputs.swapaxes(0, 1), dimension).range
        known, centre, inverse, anywhere = self._enclosed(given)
        guess = taylor.of_numbers(centre, dimension)
        for count in range(_CHORD_STEPS + 1):
            both = np.r_[taylor.pack(np, guess).swapaxes(0, 1), inputs]
            found = taylor_models(np, self.residual, both, dimension)
            residual = taylor.unpack(found.swapaxes(0, 1), dimension)
            if count < _CHORD_STEPS:
                moves = (np.einsum("ijb,...jb->...ib", inverse, own) for own in residual[:3])
                terms = [np.nan_to_num(a - b) for a, b in zip(guess[:3], moves, strict=True)]
                guess = taylor.of_quadratics(*terms)
        lower, upper = (
            np.fmin(known.lower, guess.range.lower),
            np.fmax(known.upper, guess.range.upper),
        )
        remainder = largest_solution(
            self._within(lower, upper, given, anywhere), residual.range, inverse
        )
        remainder = np.where(known.undefined, np.inf, remainder)
        blame = guess.shares(np) * np.fmin(remainder, 1e30)
        return taylor.pack(np, taylor.finish(np, *guess[:3], blame, remainder, known)).swapaxes(
            0, 1
        )

    def partials(self, args: Sequence[Node]) -> np.ndarray:
        names = {variable(k): node for k, node in enumerate([*self(*args), *args])}
        rates = np.reshape(np.array(substitute(list(self._rates.flat), names)), (self.size, -1))
        square, columns = rates[:, : self.size], -rates[:, self.size :].T
        return np.array([matrices.solve(square, column) for column in columns]).T

    def inlined(self, args: Sequence[Node]) -> list[Node]:
        raise UnsupportedError("the root of an equation has no closed form")

    def _at(self, xp: Any, y: Array, inputs: Array) -> tuple[Array, Array]:
        rows = xp.stack(
            [row + xp.zeros_like(y[0]) for row in self._both.evaluated(xp, [*y, *inputs])]
        )
        return rows[: self.size], rows[self.size :].reshape(self.size, *y.shape)


def _inverse(xp: Any, matrices: Array) -> Array:
    """Of shape `(rows, columns, points)`. A singular one gives nonsense, and no error."""
    if len(matrices) == 1:
        return 1 / matrices
    stack = xp.nan_to_num(xp.moveaxis(matrices, 2, 0))
    is_regular = (abs(xp.linalg.det(stack)) > 0)[:, None, None]
    return xp.moveaxis(xp.linalg.inv(xp.where(is_regular, stack, xp.eye(len(matrices)))), 0, 2)
