"""The rates of a spline's variables on each piece, as Taylor models."""

import numpy as np
from jaxtyping import Float

from ...arithmetic import taylor
from ...expression.calculus import is_affine, variables
from ...expression.node import Node, variable
from ..models import Batched
from .cover import Cover
from .pieces import Pieces


def order_of(rate: Node, i: int) -> int:
    """Of its Taylor model, in that variable."""
    return 2 - is_affine([rate], [i]) if i in variables([rate]) else 0


class RateModels:
    def __init__(self, cover: Cover) -> None:
        axes = cover.spline.variables
        self.varied = [i for i, n in cover.orders.items() if i in axes or n == 2] or [axes[0]]
        self.fixed = sorted(variables(cover.rates) - {*self.varied})  # to one end of each piece
        inputs = [*map(variable, [*self.varied, *self.fixed])]
        self.batched = Batched(cover.rates, inputs, len(self.varied))
        unit, (first, second) = np.eye(len(self.varied), dtype=int), taylor.pairs(len(self.varied))
        self.powers = np.vstack([0 * unit[0], unit, unit[first] + unit[second]])
        orders = [[order_of(rate, i) for i in self.varied] for rate in cover.rates]
        self.is_kept = np.all(self.powers <= np.array(orders)[:, None], axis=2)[..., None]

    def __call__(
        self, pieces: Pieces
    ) -> tuple[Float[np.ndarray, "axes+1 terms pieces"], taylor.Taylor]:
        """The coefficients of `powers`, and the whole models."""
        varied = taylor.variables(np, *pieces.boxes[:, self.varied])
        fixed = np.zeros((len(self.fixed), *varied.shape[1:]))
        fixed[:, [0, -3, -2]] = pieces.boxes[0, self.fixed, None]  # the constant, and the range
        packed = self.batched(np.concatenate([varied, fixed]))
        model, terms = (
            taylor.unpack(packed.swapaxes(0, 1), len(self.varied)),
            packed[:, : len(self.powers)],
        )
        # Terms beyond a rate's order ought to be 0. They join the remainder.
        remainder = model.remainder + abs(terms * ~self.is_kept).sum(axis=1)
        return terms * self.is_kept, model._replace(remainder=remainder)

    def blame(
        self, model: taylor.Taylor, weights: Float[np.ndarray, "axes+1 pieces"]
    ) -> np.ndarray:
        """Of each variable that is `varied`, for the weighted remainders."""
        return np.nan_to_num(np.sum((model.blame + 1e-30 * model.influence) * weights, axis=1))
