"""The rule for one equation of a jaxpr that holds no other jaxpr to walk.

A rule applies only to the types and the parameters that it models. For anything else the answer
is `None`, and the operation counts as unsupported.
"""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from . import arrays, complexes, elementwise, indexing, matrices, special, whole
from .arrays import each, is_symbolic, symbolic
from .node import ZERO, Node, select

Values = Sequence[np.ndarray]

_NUMPY: dict[str, Any] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative}
# Parameters that say where a result is kept, or what its type is, but not what it is.
_HARMLESS = {"sharding", "out_sharding", "weak_type", "out_dtype", "preferred_element_type"}
# Those that the rules read. Any other must be at rest: None, or empty.
_READ = {
    "integer_pow": {"y"},
    "round": {"rounding_method"},
    "convert_element_type": {"new_dtype"},
    "dot_general": {"dimension_numbers", "precision"},
    "polynomial": {"unroll"},
    "broadcast_in_dim": {"shape", "broadcast_dimensions"},
    "slice": {"start_indices", "limit_indices", "strides"},
    "reshape": {"new_sizes", "dimensions"},
    "transpose": {"permutation"},
    "concatenate": {"dimension"},
    "squeeze": {"dimensions"},
    "name": {"name"},
    "lu_pivots_to_permutation": {"permutation_size"},
    "conj": {"input_dtype"},
    "triangular_solve": {"left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"},
    **{name: {"axis"} for name in ("stack", "unstack")},
    **{name: {"axes", "index_dtype"} for name in ("argmax", "argmin")},
    **{f"reduce_{name}": {"axes"} for name in arrays.COMBINE},
    **{f"cum{name}": {"axis", "reverse"} for name in arrays.COMBINE},
}
_MAY_WRAP = re.compile(
    r"(reduce_|cum|scatter[-_])?(add|sub|mul|sum|prod)|neg|abs|div|integer_pow|dot_general|convert.*"
)


def kind_of(dtype: Any) -> str | None:
    """`"f"`, `"c"`, `"i"` or `"b"`; `None` for keys, and for floats of under 32 bits."""
    if not isinstance(dtype, np.dtype):
        return None
    if dtype.kind == "f":
        return "f" if dtype.itemsize >= 4 else None
    return {"i": "i", "u": "i", "b": "b", "c": "c"}.get(dtype.kind)


def is_modelled(atoms: Sequence[Any], values: Values = ()) -> bool:
    """Whether reals can stand for these variables, and hold these known values exactly."""
    whole_numbers = [v for v in values if isinstance(v, np.ndarray) and v.dtype.kind in "iu"]
    return all(kind_of(getattr(atom.aval, "dtype", None)) for atom in atoms) and all(
        np.all(abs(v.astype(float)) <= whole.LARGEST) for v in whole_numbers
    )


def concrete(value: Any) -> Any:
    is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    return value if is_key else np.asarray(value)


def evaluate(equation: Any, *inputs: np.ndarray, **changes: Any) -> list[np.ndarray]:
    """On known inputs. NumPy serves where it agrees with XLA, as it compiles nothing."""
    primitive, name = equation.primitive, equation.primitive.name
    if name in arrays.MOVES and is_plain(equation) and is_modelled(equation.invars):
        moved = arrays.MOVES[name](*inputs, **equation.params)
        return moved if isinstance(moved, list) else [moved]
    if name in (*_NUMPY, "convert_element_type") and is_plain(equation):
        old, new = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
        with np.errstate(all="ignore"):
            if name in _NUMPY and kind_of(old) and old == new:
                return [np.asarray(_NUMPY[name](*inputs), new)]
            if name not in _NUMPY and kind_of(old) not in (None, "c") and kind_of(new) == "f":
                return [inputs[0].astype(new)]
    params = primitive.get_bind_params(equation.params | changes)
    functions, params = params if isinstance(params, tuple) else ((), params)
    result = primitive.bind(*functions, *inputs, **params)
    return [concrete(out) for out in (result if primitive.multiple_results else [result])]


def translate(equation: Any, inputs: Values) -> Values | None:
    """The outputs as expressions, for inputs of which some are."""
    name = equation.primitive.name
    if not is_modelled([*equation.invars, *equation.outvars], inputs):
        return None
    if name in arrays.DATA_OPERANDS:
        result = _moved(equation, inputs)
    elif name.startswith("scatter"):
        result = _scattered(equation, inputs)
    elif not is_plain(equation):
        return None
    elif name in arrays.MOVES:
        result = arrays.MOVES[name](*map(symbolic, inputs), **equation.params)
    elif scalar := scalar_rule(equation):
        result = each(scalar, *inputs)
    else:
        result = _array_rule(equation, inputs)
    if result is None or isinstance(result, list):
        return result
    dtype = equation.outvars[0].aval.dtype
    if kind_of(dtype) == "i" and _MAY_WRAP.fullmatch(name):
        return [each(lambda a: whole.unless_it_wraps(a, dtype), result)]
    return [result]


def is_plain(equation: Any) -> bool:
    known = _HARMLESS | _READ.get(equation.primitive.name, set())
    return all(v is None or v == () for k, v in equation.params.items() if k not in known)


def has_exact_products(equation: Any) -> bool:
    """Anything but a plain precision names an algorithm, which may round to few bits."""
    precisions = jax.tree.leaves(equation.params.get("precision"))
    return all(isinstance(precision, jax.lax.Precision) for precision in precisions)


def scalar_rule(equation: Any) -> Callable[..., Node] | None:
    name, params = equation.primitive.name, equation.params
    kind, new = kind_of(equation.invars[0].aval.dtype), kind_of(equation.outvars[0].aval.dtype)
    rules = {"f": elementwise.FLOATING, "i": elementwise.INTEGER, "b": elementwise.BOOLEAN}
    if "c" in (kind, new):
        return _complex_rule(equation, kind, new)
    if name == "select_n" and kind == "b" and len(equation.invars) == 3:
        return lambda condition, no, yes: select(condition, yes, no)
    if name == "select_n":
        return elementwise.choose
    if name == "integer_pow" and (kind == "f" or params["y"] >= 0):
        return functools.partial(elementwise.integer_power, exponent=params["y"])
    if name == "round":
        return functools.partial(elementwise.nearest, to_even=bool(params["rounding_method"]))
    if name == "convert_element_type":
        if new == "b" and kind != "b":
            return lambda a: rules[str(kind)]["ne"](a, ZERO)
        return elementwise.truncate if (kind, new) == ("f", "i") else lambda a: a
    return rules[str(kind)].get(name) if new in (kind, "b") else None


def _complex_rule(equation: Any, kind: str | None, new: str | None) -> Callable[..., Any] | None:
    name = equation.primitive.name
    if name == "select_n":
        return complexes.chosen if kind == "b" and len(equation.invars) == 3 else None
    if name == "integer_pow":
        return functools.partial(complexes.power, exponent=equation.params["y"])
    if name == "convert_element_type":
        return {"c": complexes.Complex.of, "f": complexes.COMPLEX["real"]}.get(str(new))
    return complexes.COMPLEX.get(name) if kind == "c" or name == "complex" else None


def _moved(equation: Any, inputs: Values) -> Any:
    name, params = equation.primitive.name, equation.params
    bind, data = functools.partial(evaluate, equation), arrays.DATA_OPERANDS[name]
    indices = [atom for i, atom in enumerate(equation.invars) if i not in data]
    if any(
        atom.aval.dtype.kind == "u" for atom in indices
    ):  # under `vmap` JAX reads them as signed
        return None
    kind, fill = kind_of(equation.outvars[0].aval.dtype), params.get("fill_value")
    fill = None if kind == "c" else np.nan if fill is None and kind == "f" else fill
    if name in ("dynamic_slice", "gather") and any(map(is_symbolic, inputs[1:])) and kind != "c":
        if name == "dynamic_slice":
            starts = [symbolic(start).item() for start in inputs[1:]]
            return indexing.sliced(inputs[0], starts, params["slice_sizes"])
        if params["mode"] is not jax.lax.GatherScatterMode.FILL_OR_DROP:
            return indexing.gathered(inputs[0], inputs[1], params, None)
        return None if fill is None else indexing.gathered(inputs[0], inputs[1], params, fill)
    if any(is_symbolic(a) for i, a in enumerate(inputs) if i not in data):
        return None
    if name == "scatter" and params["update_jaxpr"] is not None:  # as from `.at[].apply`
        return None
    if name != "gather":
        return arrays.move(bind, data, inputs)
    return arrays.move(functools.partial(bind, fill_value=0), data, inputs, fill)


def _scattered(equation: Any, inputs: Values) -> Any:
    op, params = equation.primitive.name[len("scatter-") :], equation.params
    if not _combines(op, equation) or is_symbolic(inputs[1]):
        return None

    def add(a: np.ndarray, updates: np.ndarray) -> np.ndarray:
        numbers, mode = params["dimension_numbers"], params["mode"]
        return np.asarray(jax.lax.scatter_add(a, inputs[1], updates, numbers, mode=mode))

    return arrays.scatter_combine(add, op, inputs[0], inputs[2])


def _combines(op: str, equation: Any) -> bool:
    """On whole numbers `and` is bitwise, and on Booleans a sum is an `or`."""
    kind = kind_of(equation.outvars[0].aval.dtype)
    if op in ("max", "min"):
        return kind != "c"
    return op in arrays.COMBINE and (kind == "b") == (op in ("and", "or"))


def _array_rule(equation: Any, inputs: Values) -> Any:
    name, params = equation.primitive.name, equation.params
    if name == "dot_general":
        kinds = {kind_of(atom.aval.dtype) for atom in (*equation.invars, *equation.outvars)}
        if (
            not has_exact_products(equation)
            or "b" in kinds
            or (len(kinds) > 1 and kind_of(equation.outvars[0].aval.dtype) == "i")
        ):
            return None
        result = arrays.dot_general(inputs[0], inputs[1], params["dimension_numbers"])
        if kind_of(equation.outvars[0].aval.dtype) == "c":
            return each(complexes.Complex.of, result)
        return None if "c" in kinds else result
    if name in ("cholesky", "triangular_solve", "lu"):
        return _matrix_rule(equation, inputs)
    if name == "lu_pivots_to_permutation":
        order = functools.partial(matrices.permutation, size=params["permutation_size"])
        return matrices.batched(order, inputs[0][..., None, :])
    if name == "polynomial" and kind_of(equation.outvars[0].aval.dtype) == "f":
        return each(_horner, *inputs)
    if name in ("argmax", "argmin") and np.dtype(params["index_dtype"]).itemsize >= 4:
        signed = inputs[0] if name == "argmax" else each(Node.__neg__, inputs[0])
        return each(arrays.position_of_greatest, *np.moveaxis(signed, params["axes"][0], 0))
    match = re.fullmatch(r"(reduce_|cum)(\w+)", name)
    if match is None or not _combines(match[2], equation):
        return None
    if match[1] == "reduce_":
        return arrays.reduce(match[2], inputs[0], params["axes"])
    return arrays.accumulate(match[2], inputs[0], params["axis"], params["reverse"])


def _matrix_rule(equation: Any, inputs: Values) -> list[np.ndarray] | None:
    name, (rows, columns) = equation.primitive.name, inputs[0].shape[-2:]
    if kind_of(equation.invars[0].aval.dtype) != "f" or rows != columns:
        return None
    if name == "lu":
        return matrices.batched(matrices.lu, *inputs) if rows <= matrices.LARGEST else None
    solve = functools.partial(matrices.triangular_solve, params=equation.params)
    return matrices.batched(matrices.cholesky if name == "cholesky" else solve, *inputs)


def _horner(z: Node, *ascending: Node) -> Node:
    return functools.reduce(lambda result, a: special.product(result, z) + a, ascending[::-1])
