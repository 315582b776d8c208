"""A formula on wide vectors, as one function. A layer is one node of it, whatever its width."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..arithmetic.backend import Array
from ..arithmetic.interval import Interval
from ..runtime.kernel import Kernel
from ..runtime.portable import portable
from ..runtime.sharing import divided
from . import vectors
from .arrays import each
from .calculus import derivative, digest_of
from .call import Callee
from .enclosure import Enclosure
from .formula import Formula
from .models import taylor_models
from .node import ZERO, Node, apply, combination, ordered
from .special import may_be_special, product

_AT_ONCE = 2**13  # entries of the widest layer in all boxes, so that they stay in the cache
_FEWEST = 16  # boxes at once, so that each weight is read for several
_WORTH_COMPILING = 5 * 10**5  # boxes times `work`, for each node that is to be compiled
_WEIGHTS_FOR_AN_OPERATION = 300  # cost as much as one on a Taylor model


@portable
class Network(Callee):
    def __init__(self, outputs: Sequence[Node], inputs: int) -> None:
        self.outputs, self.inputs, self.size = tuple(outputs), inputs, len(outputs)
        self.digest = f"{digest_of(outputs)}({inputs})"
        lengths, weights = dict[Node, int](), 0
        for node in ordered(outputs):
            lengths[node] = _length(node, [lengths[arg] for arg in node.args])
            weights += node.data.array.size if node.op == "matrix" else 0
        steps = sum(length for node, length in lengths.items() if node.args)
        self.operations, self.width = steps + 2 * weights, max(lengths.values())
        self.work = steps // 2 + weights // _WEIGHTS_FOR_AN_OPERATION
        self._nodes = sum(node.op != "entry" for node in lengths)
        self.may_be_special = any(map(may_be_special, outputs))

    def __reduce__(self) -> tuple[Any, ...]:
        return Network, (self.outputs, self.inputs)

    def values(self, xp: Any, inputs: Array) -> Array:
        rows = self._formula.evaluated(xp, list(inputs))
        return xp.stack([xp.broadcast_to(row, inputs.shape[1:]) for row in rows])

    def intervals(self, inputs: Interval) -> Interval:
        found = zip(*self._enclosure.each(inputs.lower, inputs.upper), strict=True)
        shape = inputs.lower.shape[1:]
        lower, upper, undefined = (vectors.moved(np, "stack", own, None, shape) for own in found)
        return Interval(lower, upper, undefined | inputs.undefined.any(axis=0))

    def models(self, inputs: np.ndarray, dimension: int) -> np.ndarray:
        """As with the tape, the choice of a kernel rests on the call alone."""
        count, batch = inputs.shape[2], max(_AT_ONCE // self.width, _FEWEST)
        parts = np.split(inputs, range(batch, count, batch), axis=2)
        if count * self.work < _WORTH_COMPILING * self._nodes:
            return np.dstack([taylor_models(np, self.outputs, part, dimension) for part in parts])
        parts[-1] = np.pad(parts[-1], [(0, 0), (0, 0), (0, -count % batch)], "edge")
        kernel = functools.partial(_models, network=self, dimension=dimension)
        return np.dstack(divided(kernel, parts))[..., :count]

    def partials(self, args: Sequence[Node]) -> np.ndarray:
        pairs = zip(self._jacobian.outputs, self._jacobian(*args), strict=True)
        rates = [ZERO if formula is ZERO else rate for formula, rate in pairs]
        return np.array(rates).reshape(-1, self.size).T

    def inlined(self, args: Sequence[Node]) -> list[Node]:
        new: dict[Node, Any] = {}
        for node in ordered(self.outputs):
            own = [np.asarray(new[arg], object) for arg in node.args]
            if node.op == "matrix":
                terms = np.broadcast_to(own[0], node.data.array.shape[1:])
                new[node] = [combination(row, terms) for row in node.data.array]
            elif node.op in ("stack", "entry"):
                new[node] = vectors.moved(np, node.op, own, node.data, ())
            elif node.op == "vector":
                new[node] = node.data.array[:, 0]
            elif own:
                rule = functools.partial(apply, node.op, data=node.data)
                new[node] = each(product if node.op == "mul" else rule, *own)
            else:
                new[node] = args[node.data] if node.op == "variable" else node
        return [each(lambda item: item, new[node]).item() for node in self.outputs]

    @functools.cached_property
    def _formula(self) -> Formula:
        return Formula.of(self.outputs)

    @functools.cached_property
    def _enclosure(self) -> Enclosure:
        return Enclosure(self.outputs)

    @functools.cached_property
    def _jacobian(self) -> "Network":
        columns = (derivative(self.outputs, j) for j in range(self.inputs))
        return Network([rate for column in columns for rate in column], self.inputs)


def _length(node: Node, of_the_arguments: list[int]) -> int:
    if node.op in ("vector", "matrix"):
        return len(node.data.array)
    if node.op == "stack":
        return len(node.args)
    return 1 if node.op == "entry" else max(of_the_arguments, default=1)


@Kernel
def _models(inputs: Array, *, network: Network, dimension: int) -> Array:
    return taylor_models(jnp, network.outputs, inputs, dimension)
