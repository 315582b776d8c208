"""A problem's `parameters`: any pytree, which each of its functions takes as its last argument.

Its floats travel in one array, which is a constant of each trace. So new values compile nothing,
and a planner can put its caller's in their place.
"""

import copy
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..arithmetic.backend import Array
from ..errors import InputError
from .derived import Derived
from .inputs import numbers
from .sets import assign
from .statement import Statement
from .tracing import Traced

_FUNCTIONS = ("dynamics", "constraint", "target", "jump", "running_cost", "terminal_cost")
# It leads the array, and so tells it from a function's own constants. With it the array is never a
# scalar either, which JAX would write into the program.
_MARK = float.fromhex("0x1.6d696e74696d6p-3")


def read_parameters(tree: Any) -> Any:
    """With its floats copied, so that later changes by the caller cannot reach a proof."""

    def read(path: Any, leaf: Any) -> Any:
        if not _is_float(leaf):
            return leaf
        name = f"parameters{jax.tree_util.keystr(path)}"
        if not np.isfinite(array := numbers(name, leaf)).all():
            raise InputError(f"{name} is not finite. Give finite numbers.")
        return array

    return jax.tree.map_with_path(read, tree)


def packed(tree: Any, xp: Any = np) -> Array:
    floats = [xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(tree) if _is_float(leaf)]
    return xp.concatenate([xp.array([_MARK]), *floats])


def floats_of(problem: Statement) -> np.ndarray | None:
    return None if problem.parameters is None else packed(problem.parameters)[1:]


def shaped_like(tree: Any, given: Any) -> Any:
    """`given`, if it differs from `tree` in nothing but its floats."""
    theirs, ours = (cast(object, jax.tree.structure(one)) for one in (given, tree))
    if theirs != ours:
        raise InputError(f"parameters has the structure {theirs}, but the problem's has {ours}.")

    def read(path: Any, own: Any, other: Any) -> Any:
        name = f"parameters{jax.tree_util.keystr(path)}"
        if _is_float(own):
            if jnp.shape(other) != own.shape:
                raise InputError(f"{name} has the shape {jnp.shape(other)}, and not {own.shape}.")
            return jnp.asarray(other, float)
        if isinstance(other, jax.core.Tracer) or not np.array_equal(own, other):
            raise InputError(
                f"{name} is no float in the problem, so it must stay {own!r}, untraced. "
                "To vary a number, state it with a decimal point."
            )
        return own

    return jax.tree.map_with_path(read, tree, given)


def rows_of(tree: Any, given: Any) -> list[Any]:
    """`given` is like `tree`, with one more leading axis on each array."""
    if tree is None:
        raise InputError("The problem has no `parameters`. State it with some.")
    # A list stands for an array where the problem has one.
    try:
        columns = jax.tree.map(
            lambda own, column: np.asarray(column) if _is_array(own) else column, tree, given
        )
    except ValueError as error:
        raise InputError(
            f"parameters does not have the structure of the problem's: {error}"
        ) from None
    pairs = [*zip(jax.tree.leaves(tree), jax.tree.leaves(columns), strict=True)]
    shapes = [(column.shape, own.shape) for own, column in pairs if _is_array(own)]
    if len({shape[:1] for shape, _ in shapes}) != 1 or any(
        a != (*a[:1], *b) or not a for a, b in shapes
    ):
        raise InputError(
            f"parameters has arrays of the shapes {[shape for shape, _ in shapes]}. Give the "
            f"problem's, {[shape for _, shape in shapes]}, each with the same leading axis."
        )

    def row(k: int) -> Any:
        return jax.tree.map(
            lambda own, column: column[k].astype(own.dtype) if _is_array(own) else column,
            tree,
            columns,
        )

    return [read_parameters(row(k)) for k in range(shapes[0][0][0])]


def bound(problem: Statement) -> Statement:
    """The same problem, whose functions have their parameters already."""
    if problem.parameters is None:
        return problem
    result = copy.copy(problem)
    assign(result, parameters=None)
    for name in _FUNCTIONS:
        function = getattr(problem, name)
        if callable(function) and not isinstance(function, Derived):  # a formula needs none
            assign(result, **{name: _bound(name, function, problem.parameters)})
    return result


def with_values(function: Traced, own: np.ndarray, values: Array) -> Traced:
    """With other packed parameters than the `own` ones that it was traced with."""
    constants = [values if np.array_equal(one, own) else one for one in function.constants]
    return dataclasses.replace(function, constants=constants)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating) if _is_array(leaf) else isinstance(leaf, float)


def _bound(name: str, function: Callable[..., Any], tree: Any) -> Callable[..., Any]:
    def call(*inputs: Any) -> Any:
        values, (leaves, structure), end = jnp.asarray(packed(tree)), jax.tree.flatten(tree), 1
        for k, leaf in enumerate(leaves):
            if _is_float(leaf):
                leaves[k], end = values[end : end + leaf.size].reshape(leaf.shape), end + leaf.size
        return function(*inputs, jax.tree.unflatten(structure, leaves))

    forms: dict[str, Callable[..., Any]] = {
        "x": lambda x: call(x),
        "t, x": lambda t, x: call(t, x),
        "t, x, u": lambda t, x, u: call(t, x, u),
    }
    allowed = {
        "constraint": ["t, x", "t, x, u"],
        "target": ["x", "t, x"],
        "terminal_cost": ["x", "t, x"],
        "jump": ["t, x"],
    }.get(name, ["t, x, u"])
    for form in allowed:
        if takes(function, len(form.split()) + 1):
            return forms[form]
    wanted = " or ".join(f"({form}, parameters)" for form in allowed)
    raise InputError(f"The problem has `parameters`, so `{name}` must be a function of {wanted}.")


def takes(function: Callable[..., Any], count: int) -> bool:
    """Whether it may be called with so many arguments."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True
