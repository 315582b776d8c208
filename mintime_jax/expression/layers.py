"""The walk's rules for wide layers, and the gathering of those into networks.

A layer begins where known weights widen a few expressions. The walk holds it as the `entry`s of
one vector, so that rules which only move elements need not know of it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import jaxprs_in_params

from ..limits import FEW
from ..runtime.kernel import library
from . import primitives, vectors
from .arrays import is_symbolic
from .calculus import is_affine, substitute, variables, written_out
from .continuity import is_continuous
from .network import Network
from .node import Node, ordered, variable
from .primitives import Values, kind_of
from .vectors import Weights, entries, vector_of

_WIDE = 16  # entries
_WORTH_A_NETWORK = 600  # operations. Every method can read fewer as they are
_NO_PART = ("lookup", "opaque", "call")


def may_hold_layers(jaxpr: Any) -> bool:
    """Whether it multiplies by a wide matrix anywhere."""
    return any(
        any(map(may_hold_layers, jaxprs_in_params(step.params)))
        or (
            step.primitive.name == "dot_general"
            and max(step.outvars[0].aval.shape, default=0) >= _WIDE
        )
        for step in jaxpr.eqns
    )


def on_layers(equation: Any, inputs: Values) -> Values | None:
    """`None` if the equation neither makes a layer nor reads one."""
    atoms, name = [*equation.invars, *equation.outvars], equation.primitive.name
    if not all(kind_of(getattr(atom.aval, "dtype", None)) in ("f", "b") for atom in atoms):
        return None
    is_read = any(map(_is_a_layer, inputs))
    if not (
        is_read or name == "dot_general" or _is_a_widening(name, inputs)
    ) or not primitives.is_plain(equation):
        return None
    if not all(is_symbolic(value) or np.isfinite(value).all() for value in inputs):
        return None
    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    if name == "dot_general":
        return _product(equation, inputs, is_read=is_read)
    if name == "reduce_sum" and math.prod(shape) == 1:
        return [_times(np.ones((1, inputs[0].size)), inputs[0].ravel()).reshape(shape)]
    if not (rule := primitives.scalar_rule(equation)):
        return None
    result = rule(*(vector_of(np.broadcast_to(value, shape).ravel()) for value in inputs))
    return [np.array(entries(result, math.prod(shape))).reshape(shape)]


def _is_a_layer(value: np.ndarray) -> bool:
    is_wide = is_symbolic(value) and value.size >= _WIDE
    return is_wide and any(getattr(item, "op", None) == "entry" for item in value.flat)


def _is_a_widening(name: str, inputs: Values) -> bool:
    """Of one expression, by a vector of weights."""
    if name != "mul" or sorted(map(is_symbolic, inputs)) != [False, True]:
        return False
    weights, unknown = sorted(inputs, key=is_symbolic)
    return weights.size >= _WIDE and len(set(unknown.flat)) == 1


def _product(equation: Any, inputs: Values, *, is_read: bool) -> Values | None:
    (summed, batch), side = equation.params["dimension_numbers"], int(is_symbolic(inputs[1]))
    known, unknown, output = inputs[1 - side], inputs[side], equation.outvars[0].aval
    if is_symbolic(known) or batch[0] or not primitives.has_exact_products(equation):
        return None
    if kind_of(output.dtype) != "f":
        return None
    length = math.prod(known.shape[i] for i in summed[1 - side])
    matrix, terms = (
        np.moveaxis(value, axes, range(-len(axes), 0)).reshape(-1, length)
        for value, axes in ((known, summed[1 - side]), (unknown, summed[side]))
    )
    if not (is_read or len(matrix) >= max(_WIDE, length + 1)):
        return None
    found = np.array([_times(matrix, own) for own in terms])
    return [(found.T if side else found).reshape(output.shape)]


def _times(matrix: np.ndarray, terms: np.ndarray) -> np.ndarray:
    weights = Weights(np.ascontiguousarray(matrix, float))
    return np.array(entries(vectors.linear("matrix", [vector_of(terms)], weights), len(matrix)))


def as_networks(outputs: Sequence[Node]) -> list[Node] | None:
    """With a `call` for each stack of layers. `None` if they are better walked as scalars."""
    nodes, after = ordered(outputs), set[Node]()
    for node in nodes:
        if node.op in vectors.OPERATIONS or not after.isdisjoint(node.args):
            after.add(node)
    layers = [node for node in nodes if node.op in vectors.OPERATIONS]
    inner = [node for node in ordered(layers) if node in after]
    within = set(inner)
    read = {*outputs, *(arg for node in nodes if node not in within for arg in node.args)}
    calls: dict[Node, Node] = {}
    for part in _connected(inner):
        ends, members = [node for node in part if node in read], set(part)
        sources = dict.fromkeys(arg for node in part for arg in node.args if arg not in members)
        args = [arg for arg in sources if variables([arg])]
        if not args or max(len(ends), len(args)) > 2 * FEW:
            return None
        names = {arg: variable(k) for k, arg in enumerate(args)}
        own = written_out(substitute(ends, names, keep_nan=True))
        if any(node.op in _NO_PART for node in ordered(own)) or is_affine(own, range(len(args))):
            return None
        if not is_continuous(own):  # the proof of a path must see each jump
            return None
        calls.update(zip(ends, Network(own, len(args))(*args), strict=True))
    if calls and max(call.data[0].operations for call in calls.values()) < _WORTH_A_NETWORK:
        return None
    return substitute(outputs, calls, keep_nan=True) if calls else list(outputs)


def _connected(nodes: list[Node]) -> list[list[Node]]:
    sets = library("scipy.cluster.hierarchy").DisjointSet(nodes)
    for node in nodes:
        for arg in filter(sets.__contains__, node.args):
            sets.merge(node, arg)
    parts: dict[Node, list[Node]] = {}
    for node in nodes:
        parts.setdefault(sets[node], []).append(node)
    return [*parts.values()]
