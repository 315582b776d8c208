"""A function that a program applies at many points, and its derivatives there.

They are exact wherever a formula or JAX gives finite ones. Differences serve for the rest:
callbacks, programs that would compile for too long, and the tip of a norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...paths.automatic import Automatic
from ...paths.derivatives import Derivatives

Points = Float[np.ndarray, "inputs points"]

_STEP = 4e-6  # of the differences; the variables are of order one
_AT_ONCE = 2**22  # numbers


class Exact(NamedTuple):
    """The function is `weights * formula(real(v))`, where `real` has the slopes `scale`."""

    formula: Derivatives | Automatic
    real: Callable[[Points], Points]
    scale: Float[np.ndarray, " inputs"]
    weights: Float[np.ndarray, " outputs"]


class Pointwise(NamedTuple):
    function: Callable[[np.ndarray], np.ndarray]  # from (inputs, ...) to (outputs, ...)
    variables: Int[np.ndarray, "inputs points"]
    rows: Int[np.ndarray, "outputs points"]  # to which its values are added
    entries: Int[np.ndarray, "2 entries"]  # the output and the input of each first derivative
    pairs: Int[np.ndarray, "2 pairs"]  # the two inputs of each second one
    exact: Exact | None

    @classmethod
    def of(
        cls,
        function: Callable[..., np.ndarray],
        inputs: np.ndarray,
        rows: np.ndarray,
        exact: Exact | None = None,
    ) -> "Pointwise":
        if exact is not None:
            return cls(function, inputs, rows, exact.formula.entries, exact.formula.pairs, exact)
        entries = np.indices((len(rows), len(inputs))).reshape(2, -1)
        return cls(function, inputs, rows, entries, np.array(np.triu_indices(len(inputs))), None)

    def jacobian(self, v: np.ndarray, bounds: np.ndarray) -> Float[np.ndarray, "entries points"]:
        (outputs, inputs), found = self.entries, np.array(np.nan)
        if (exact := self.exact) is not None:
            found = exact.formula.jacobian(exact.real(v[self.variables]))
            found = found * (exact.weights[outputs] * exact.scale[inputs])[:, None]
        if np.isfinite(found).all():
            return found
        steps = np.eye(len(self.variables))
        ahead, behind = np.split(self._around(v, bounds, np.vstack([steps, -steps])), 2, axis=1)
        return np.where(np.isfinite(found), found, (ahead - behind)[outputs, inputs] / (2 * _STEP))

    def hessian(
        self, v: np.ndarray, bounds: np.ndarray, multipliers: Float[np.ndarray, "outputs points"]
    ) -> Float[np.ndarray, "pairs points"]:
        (a, b), count, found = self.pairs, len(self.variables), np.array(np.nan)
        if (exact := self.exact) is not None:
            weights = exact.weights[:, None] * multipliers
            found = exact.formula.hessian(exact.real(v[self.variables]), weights)
            found = found * (exact.scale[a] * exact.scale[b])[:, None]
        if np.isfinite(found).all():
            return found
        steps = np.eye(count)
        moves = np.vstack([np.zeros(count), steps, steps[a] + steps[b]])
        blocks = np.array_split(moves, 1 + len(moves) * self.variables.size // _AT_ONCE)
        weighted = np.vstack(
            [np.einsum("osp,op->sp", self._around(v, bounds, some), multipliers) for some in blocks]
        )
        second = weighted[1 + count :] - weighted[1 + a] - weighted[1 + b] + weighted[0]
        return np.where(np.isfinite(found), found, second / _STEP**2)

    def _around(self, v: np.ndarray, bounds: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The values at each of `moves`, from points that are moved off their bounds."""
        lower, upper = bounds[:, self.variables]
        room = np.where(upper - lower > 4 * _STEP, 2 * _STEP, 0)
        centres = np.clip(v[self.variables], lower + room, upper - room)
        return self.function(centres[:, None] + _STEP * moves.T[..., None])
