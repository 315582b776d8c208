"""Taylor models of a short formula on wide vectors, with an operation on arrays for each node."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arithmetic import interval, rules, taylor
from ..arithmetic.backend import Array
from ..errors import UnsupportedError
from .node import Node, ordered


def taylor_models(xp: Any, outputs: Sequence[Node], inputs: Array, dimension: int) -> Array:
    """The `inputs` are packed models of the variables, of shape `(variables, rows, boxes)`."""
    rows, boxes = inputs.shape[1:]
    known: dict[
        Node, Array
    ] = {}  # each of shape (rows, length, boxes), where a scalar has length 1
    called: dict[Any, Array] = {}

    def repeated(packed: Array, length: int) -> Array:
        return xp.broadcast_to(packed, (rows, length, boxes))

    for node in ordered(outputs):
        args = [known[arg] for arg in node.args]
        match node.op:
            case "variable":
                found = inputs[node.data][:, None]
            case "constant" | "vector":
                found = taylor.pack(np, taylor.of_numbers(_numbers(node), dimension))
            case "stack":
                found = xp.concatenate([repeated(arg, 1) for arg in args], axis=1)
            case "entry":
                found = repeated(args[0], node.data[1])[:, node.data[0], None]
            case "matrix":
                terms = taylor.unpack(repeated(args[0], node.data.array.shape[1]), dimension)
                found = taylor.pack(xp, taylor.product(xp, node.data.array, terms))
            case "call":
                callee, place = node.data
                if (key := (callee, node.args)) not in called:
                    stacked = np.stack([repeated(arg, 1)[:, 0] for arg in args])
                    called[key] = callee.models(stacked, dimension)
                found = called[key][place][:, None]
            case "add" | "mul" if any(map(_is_known, node.args)):
                side = int(_is_known(node.args[1]))
                numbers, other = _numbers(node.args[side]), args[1 - side]
                terms = taylor.unpack(repeated(other, max(len(numbers), other.shape[1])), dimension)
                rule = taylor.shifted if node.op == "add" else taylor.scaled
                found = taylor.pack(xp, rule(xp, terms, numbers))
            case _:
                length = max(arg.shape[1] for arg in args)
                flat = [repeated(arg, length).reshape(rows, -1) for arg in args]
                models = [taylor.unpack(arg, dimension) for arg in flat]
                found = taylor.pack(xp, _operated(xp, node, models)).reshape(rows, length, boxes)
        known[node] = found
    return xp.stack([repeated(known[node], 1)[:, 0] for node in outputs])


def _is_known(node: Node) -> bool:
    return node.op == "vector" or (node.op == "constant" and np.isfinite(node.data))


def _numbers(node: Node) -> np.ndarray:
    return node.data.array if node.op == "vector" else np.array([[node.data]])


def _operated(xp: Any, node: Node, args: list[taylor.Taylor]) -> taylor.Taylor:
    if node.op in ("lookup", "slope", "dot", "opaque"):
        raise UnsupportedError(f"`{node.op}` cannot be bounded inside a network or an equation")
    a, b, c = ([*args[1:], args[0]] if node.op == "select" else args * 3)[:3]
    if node.op == "add":
        recipe = taylor.Recipe(
            interval.add(xp, a.range, b.range), weights=(1.0, 1.0, 0.0), culprits=(0.0, 0.0, 0.0)
        )
    else:
        recipe = rules.recipe(xp, node.op, [node.data], a, b, c, [])
    return taylor.combine(xp, recipe, a, b, c)
