"""The one walk over a jaxpr. It turns every output element into a scalar expression.

Whatever does not depend on the inputs is evaluated on the spot, in float64. A primitive
without a rule becomes an `opaque` node, which matters only if an output depends on it.
"""

import functools
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal

from . import arrays, elementwise
from .arrays import each, is_symbolic, symbolic
from .library import library_call
from .node import ZERO, Node, apply, select

LARGEST_WALK = 200_000  # scalar operations; no proof would finish on more
_CALLS = ("jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint", "remat")
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr")
_NUMPY: dict[str, Any] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative}

Values = Sequence[np.ndarray]


def walk(jaxpr: Any, constants: Sequence[Any], inputs: Values) -> list[np.ndarray]:
    """The outputs of a jaxpr as arrays of nodes. Call it with 64-bit types on."""
    return [symbolic(output) for output in _Walk().call(jaxpr, inputs, constants)]


class _Walk:
    def __init__(self) -> None:
        self.work = 0
        self.place = "an unknown line"

    def call(self, closed: Any, inputs: Values, constants: Sequence[Any] = ()) -> list[np.ndarray]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = [_concrete(value) for value in constants or getattr(closed, "consts", ())]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> np.ndarray:
            return _concrete(atom.val) if isinstance(atom, Literal) else known[atom]

        caller = self.place
        for equation in jaxpr.eqns:
            self.place = source_info_util.summarize(equation.source_info) or caller
            outputs = self.equation(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def equation(self, equation: Any, inputs: Values) -> Values:
        name, params = equation.primitive.name, equation.params
        self.work += sum(value.size for value in inputs if is_symbolic(value))
        if name == "dot_general" and any(map(is_symbolic, inputs)):
            self.work += max(value.size for value in inputs)
        result: Any = None
        if self.work > LARGEST_WALK:
            self.place += f", beyond the limit of {LARGEST_WALK:,} scalar operations,"
        elif name in arrays.MOVES and all(isinstance(value, np.ndarray) for value in inputs):
            mixed = any(map(is_symbolic, inputs))
            result = arrays.MOVES[name](*(map(symbolic, inputs) if mixed else inputs), **params)
        elif not any(map(is_symbolic, inputs)):
            # A callback may answer differently each time, so it is never a constant.
            result = None if "callback" in name else _evaluate(equation, *inputs)
        else:
            result = self.rule(equation, inputs)
        if result is None:
            return self.opaque(equation, name, inputs)
        return [result] if isinstance(result, np.ndarray) else result

    def opaque(self, equation: Any, name: str, inputs: Values) -> Values:
        message = f"`{name}` at {self.place} cannot be bounded"
        sources = [node for value in inputs if is_symbolic(value) for node in value.flat]
        node = apply("opaque", *dict.fromkeys(sources), data=(message, object()))
        outputs = [np.empty(out.aval.shape, object) for out in equation.outvars]
        for output in outputs:
            for i in np.ndindex(output.shape):
                output[i] = apply("opaque", node, data=(message, object()))
        return outputs

    def rule(self, equation: Any, inputs: Values) -> Any:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS or name in _CUSTOM_CALLS:
            body = next(
                params[key] for key in ("jaxpr", "call_jaxpr", "fun_jaxpr") if key in params
            )
            special = library_call(params.get("name"), body, inputs, self.call)
            return self.call(body, inputs) if special is None else special
        if name == "cond":
            branches = [self.call(branch, inputs[1:]) for branch in params["branches"]]
            return [each(elementwise.choose, inputs[0], *o) for o in zip(*branches, strict=True)]
        if name == "scan":
            return self.scan(equation, inputs)
        if name == "custom_linear_solve":
            return self.linear_solve(params, inputs)
        scalar = _scalar_rule(equation)
        return each(scalar, *inputs) if scalar else _array_rule(equation, inputs)

    def scan(self, equation: Any, inputs: Values) -> Values:
        body, length = equation.params["jaxpr"], equation.params["length"]
        # JAX versions count the operands differently; in all, a scanned one loses an axis.
        scanned = sum(a.ndim > b.ndim for a, b in zip(inputs, body.in_avals, strict=True))
        outputs = zip(equation.outvars, body.out_avals, strict=True)
        carried = sum(a.aval.ndim == b.ndim for a, b in outputs)
        end = len(inputs) - scanned
        fixed, carry = inputs[: end - carried], inputs[end - carried : end]
        stacked = [np.empty(out.aval.shape, object) for out in equation.outvars[carried:]]
        for i in range(length)[:: -1 if equation.params["reverse"] else 1]:
            results = self.call(body, [*fixed, *carry, *(a[i, ...] for a in inputs[end:])])
            carry = results[:carried]
            for stack, result in zip(stacked, results[carried:], strict=True):
                stack[i, ...] = symbolic(result)
        return [*carry, *stacked]

    def linear_solve(self, params: Any, inputs: Values) -> np.ndarray | None:
        """Recover the matrix from its products, as the pivoted factors have no closed form."""
        lengths = params["const_lengths"]
        if len(inputs) != sum(lengths) + 1:
            return None
        right = symbolic(inputs[-1])
        columns = [
            self.call(params["jaxprs"].matvec, [*inputs[: lengths.matvec], symbolic(unit)])[0]
            for unit in np.eye(right.size).reshape(-1, *right.shape)
        ]
        matrix = np.stack([symbolic(column).ravel() for column in columns], axis=1)
        solution = arrays.solve(matrix, right.ravel())
        return None if solution is None else solution.reshape(right.shape)


def _concrete(value: Any) -> Any:
    is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    return value if is_key else np.asarray(value)


def _evaluate(equation: Any, *inputs: np.ndarray, **changes: Any) -> list[np.ndarray]:
    primitive = equation.primitive
    if primitive.name == "convert_element_type":
        return [inputs[0].astype(equation.params["new_dtype"])]
    if primitive.name in _NUMPY:
        return [np.asarray(_NUMPY[primitive.name](*inputs), equation.outvars[0].aval.dtype)]
    params = primitive.get_bind_params(equation.params | changes)
    functions, params = params if isinstance(params, tuple) else ((), params)
    result = primitive.bind(*functions, *inputs, **params)
    return [_concrete(out) for out in (result if primitive.multiple_results else [result])]


def _scalar_rule(equation: Any) -> Any:
    name, params = equation.primitive.name, equation.params
    kind = np.dtype(equation.invars[0].aval.dtype).kind
    if name == "select_n":
        return (lambda c, no, yes: select(c, yes, no)) if kind == "b" else elementwise.choose
    if name == "integer_pow":
        return functools.partial(elementwise.integer_power, exponent=params["y"])
    if name == "round":
        return functools.partial(elementwise.nearest, to_even=bool(params["rounding_method"]))
    if name == "convert_element_type":
        new = np.dtype(params["new_dtype"])
        if new.kind == "b" and kind != "b":
            return lambda a: (elementwise.FLOATING if kind == "f" else elementwise.INTEGER)["ne"](
                a, ZERO
            )
        if new.kind == "i" and new.itemsize >= 4 and kind == "f":
            return lambda a: select(apply("isnan", a), ZERO, elementwise.truncate(a))
        exact = new.kind == "f" or kind == "b" or (new.kind == kind == "i" and new.itemsize >= 4)
        return (lambda a: a) if exact else None
    rules = {"f": elementwise.FLOATING, "i": elementwise.INTEGER, "b": elementwise.BOOLEAN}
    return rules.get(kind, {}).get(name)


def _array_rule(equation: Any, inputs: Values) -> Any:
    name, params = equation.primitive.name, equation.params
    bind = functools.partial(_evaluate, equation)
    if name == "dot_general":
        return arrays.dot_general(inputs[0], inputs[1], params["dimension_numbers"])
    if name == "polynomial":
        return each(_horner, *inputs)
    if name in ("argmax", "argmin"):
        signed = inputs[0] if name == "argmax" else each(Node.__neg__, inputs[0])
        return each(arrays.position_of_greatest, *np.moveaxis(signed, params["axes"][0], 0))
    if name == "dynamic_slice" and any(map(is_symbolic, inputs[1:])):
        small = inputs[0].size < 32  # each candidate position becomes a branch
        return arrays.slice_at(inputs[0], inputs[1:], params["slice_sizes"]) if small else None
    if name in arrays.DATA_OPERANDS:
        data = arrays.DATA_OPERANDS[name]
        if any(is_symbolic(a) for i, a in enumerate(inputs) if i not in data):
            return None
        if name == "gather":
            bind = functools.partial(bind, fill_value=np.nan)
            fill = params["fill_value"]
            moved = arrays.move(bind, data, *inputs)[0]
            filler = np.asarray(np.nan if fill is None else fill)
            return each(
                lambda a, b: b if a.op == "constant" and np.isnan(a.data) else a, moved, filler
            )
        return arrays.move(bind, data, *inputs)
    match = re.fullmatch(r"(reduce_|cum|scatter[-_])(\w+)", name)
    if match is None or match[2] not in arrays.COMBINE or inputs[0].size == 0:
        return None
    if match[1] == "reduce_":
        return arrays.reduce(match[2], inputs[0], params["axes"])
    if match[1] == "cum":
        return arrays.accumulate(match[2], inputs[0], params["axis"], params["reverse"])
    return None if is_symbolic(inputs[1]) else arrays.scatter_combine(bind, match[2], *inputs)


def _horner(z: Node, *ascending: Node) -> Node:
    return functools.reduce(lambda result, a: result * z + a, reversed(ascending), ZERO)
