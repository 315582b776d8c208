"""The `Ground` as a message. Only its formulas go, and none of the user's own functions."""

import copy
import dataclasses
import functools
from typing import Any

import jax

from ..expression.calculus import is_expressed
from ..expression.node import Node, ordered
from ..model.model import Model
from ..model.tracing import Traced
from ..runtime.messages import packed, unpacked
from .ground import Ground

_LARGEST = 2**23  # bytes, as it goes with every call


def sent(ground: Ground) -> bytes | None:
    """`None` if an optimiser would need those functions, or if its tables are large."""
    nodes = ordered([*_nodes(ground.model), *ground.ends.rows])
    tables = {node.data for node in nodes if node.op == "lookup"}
    parts = jax.tree.leaves(ground.model.system, is_leaf=lambda part: isinstance(part, Traced))
    if any(isinstance(part, Traced) for part in parts):
        return None
    if not is_expressed(nodes) or sum(grid.values.nbytes for grid in tables) > _LARGEST:
        return None
    bare = copy.copy(ground)
    for name, attribute in vars(Ground).items():
        if isinstance(attribute, functools.cached_property):
            vars(bare).pop(name, None)
    bare.model = _without_functions(ground.model)
    return packed((nodes, bare))  # in this order, a long formula needs no deep recursion


@functools.lru_cache(1)
def received(message: bytes) -> Ground:
    return unpacked(message)[1]


def _nodes(model: Model) -> list[Node]:
    own = [
        *model.expressions,
        *model.mixed,
        *model.obstacle_levels,
        *model.target_levels,
        *model.terminal_cost,
    ]
    return ordered([*own, *(_nodes(model.in_time) if model.in_time else ())])


def _without_functions(model: Model) -> Model:
    left_out: dict[str, Any] = {"problem": None, "functions": {}, "formulas": {}, "alike": None}
    in_time = model.in_time and _without_functions(model.in_time)
    return dataclasses.replace(model, in_time=in_time, **left_out)
