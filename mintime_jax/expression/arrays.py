"""JAX's array primitives on NumPy arrays of `Node`s."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from .complexes import Complex
from .node import ZERO, Node, apply, constant, lift, maximum, minimum, select
from .special import case_by_case, greater, product

MATRIX_OPERATIONS = (
    "dot_general custom_linear_solve cholesky triangular_solve lu argmax argmin".split()
)


def is_symbolic(array: np.ndarray) -> bool:
    return isinstance(array, np.ndarray) and array.dtype == object  # a random key is no array


def _lift(item: Any) -> Any:
    return (
        Complex.of(item) if isinstance(item, Complex | complex | np.complexfloating) else lift(item)
    )


def each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    """Apply `function` to matching elements, with numbers turned into constants."""
    lifted = np.frompyfunc(lambda *items: function(*map(_lift, items)), len(arrays), 1)
    with np.errstate(all="ignore"):
        return np.asarray(lifted(*arrays), dtype=object)


def symbolic(array: np.ndarray) -> np.ndarray:
    return array if is_symbolic(array) else each(_lift, array)


def _broadcast(a: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)
    return a[index]


# The commonest ways to move elements. `move` does the rest, at the price of a compilation.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
    "reshape": lambda a, new_sizes, dimensions, **_: (
        a if dimensions is None else a.transpose(dimensions)
    ).reshape(new_sizes),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda a, axis: [a.take([i], axis).squeeze(axis) for i in range(a.shape[axis])],
    **dict.fromkeys(("copy", "copy_p", "stop_gradient", "name"), lambda a, **_: a),
}

# Which operands hold data; the others are indices.
DATA_OPERANDS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("rev", "tile", "split", "gather", "dynamic_slice"), (0,)),
    **dict.fromkeys(("pad", "dynamic_update_slice"), (0, 1)),
    "scatter": (0, 2),
}


def move(
    bind: Callable[..., list[np.ndarray]],
    data: Sequence[int],
    operands: Sequence[np.ndarray],
    fill: float | None = None,
) -> list[np.ndarray] | None:
    """Let JAX move serial numbers, and read off where each element went. Number 0 is `fill`."""
    elements, numbered = [constant(np.nan if fill is None else fill)], list(operands)
    for i in data:
        numbered[i] = len(elements) + np.arange(operands[i].size, dtype=float)
        numbered[i] = numbered[i].reshape(operands[i].shape)
        elements.extend(symbolic(operands[i]).flat)
    table, places = np.array(elements, dtype=object), bind(*numbered)
    if fill is None and not all(np.all(place > 0) for place in places):
        return None
    return [np.asarray(table[place.astype(int)], object) for place in places]


def scatter_combine(
    add: Callable[[np.ndarray, np.ndarray], np.ndarray], op: str, a: np.ndarray, updates: np.ndarray
) -> np.ndarray:
    """`.at[].add` and its kin: `add` each update alone, to see where it lands."""
    result, elements = symbolic(a).copy(), cast(Any, symbolic(updates))
    for position in np.ndindex(updates.shape):
        probe = np.zeros(updates.shape)
        probe[position] = 1
        for hit in np.argwhere(add(np.zeros(a.shape), probe)):
            result[tuple(hit)] = COMBINE[op](result[tuple(hit)], elements[position])
    return result


def _times(a: Any, b: Any) -> Any:
    return Complex.of(a) * Complex.of(b) if Complex in (type(a), type(b)) else product(a, b)


COMBINE: dict[str, Callable[[Node, Node], Node]] = {
    "sum": operator.add,
    "add": operator.add,
    "sub": operator.sub,
    "prod": _times,
    "mul": _times,
    "max": maximum,
    "or": maximum,
    "min": minimum,
    "and": minimum,
}


def reduce(op: str, a: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    combine, a = np.frompyfunc(COMBINE[op], 2, 1), symbolic(a)
    for axis in sorted(axes, reverse=True):
        a = np.asarray(combine.reduce(a, axis=axis), object)
    return a


def accumulate(op: str, a: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    flip = functools.partial(np.flip, axis=axis) if reverse else np.asarray
    return flip(np.frompyfunc(COMBINE[op], 2, 1).accumulate(flip(a), axis=axis))


def position_of_greatest(*items: Node) -> Node:
    best, position = items[0], ZERO
    for i, item in enumerate(items[1:], start=1):
        wins = maximum(case_by_case(greater)(item, best), apply("isnan", item))
        position = select(minimum(wins, 1.0 - apply("isnan", best)), constant(i), position)
        best = maximum(best, item)
    return position


def dot_general(a: np.ndarray, b: np.ndarray, dimension_numbers: Any) -> np.ndarray:
    blocks, kept = [], []
    for array, summed, batch in zip((a, b), *dimension_numbers, strict=True):
        free = [i for i in range(array.ndim) if i not in (*summed, *batch)]
        shapes = [[array.shape[i] for i in group] for group in (batch, free, summed)]
        block = symbolic(array).transpose([*batch, *free, *summed])
        blocks.append(block.reshape([int(np.prod(shape)) for shape in shapes]))
        kept.append(shapes[1])
    products = each(_times, blocks[0][:, :, None], blocks[1][:, None])
    return reduce("sum", products, [3]).reshape([*shapes[0], *kept[0], *kept[1]])
