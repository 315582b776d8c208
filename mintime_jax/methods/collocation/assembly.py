"""Collecting the rows of a sparse program."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from .ipopt import Nlp
from .pointwise import Exact, Pointwise


class Assembly:
    def __init__(self, variables: int) -> None:
        self.variables, self.count = variables, 0
        self.ends: list[np.ndarray] = []
        self.entries: list[list[np.ndarray]] = []
        self.parts: list[Pointwise] = []

    def add(self, lower: np.ndarray | float, upper: np.ndarray | float) -> np.ndarray:
        """The numbers of the new rows, in the shape of their bounds."""
        ends = np.stack(np.broadcast_arrays(lower, upper))
        self.ends.append(ends.reshape(2, -1))
        self.count += ends[0].size
        return np.arange(self.count - ends[0].size, self.count).reshape(ends.shape[1:])

    def linear(
        self,
        indices: np.ndarray,
        weights: np.ndarray,
        lower: np.ndarray | float,
        upper: np.ndarray | float,
    ) -> None:
        """The last axis runs over the terms of a row."""
        rows = self.add(np.broadcast_to(lower, indices.shape[:-1]), upper)
        rows, is_used = np.broadcast_to(rows[..., None], indices.shape), weights != 0
        self.entries.append([array[is_used] for array in (weights, rows, indices)])

    def pointwise(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        inputs: np.ndarray,
        upper: np.ndarray,
        exact: Exact | None = None,
    ) -> None:
        self.parts.append(Pointwise.of(function, inputs, self.add(-np.inf, upper), exact))

    def finished(self, cost: np.ndarray, bounds: np.ndarray) -> Nlp:
        weights, rows, columns = map(np.concatenate, zip(*self.entries, strict=True))
        linear = scipy.sparse.coo_array((weights, (rows, columns)), (self.count, self.variables))
        return Nlp(cost, linear, self.parts, bounds, np.hstack(self.ends))
