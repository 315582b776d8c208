"""JAX's array primitives on NumPy arrays of `Node`s."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from ..runtime.kernel import library
from .elementwise import choose
from .node import ONE, ZERO, Node, apply, constant, lift, maximum, minimum, select, total
from .special import case_by_case, greater, product

LARGEST_LINEAR_SYSTEM = 8


def is_symbolic(array: np.ndarray) -> bool:
    return isinstance(array, np.ndarray) and array.dtype == object  # a random key is no array


def each(function: Callable[..., Node], *arrays: np.ndarray) -> np.ndarray:
    """Apply `function` to matching elements, with numbers turned into constants."""
    lifted = np.frompyfunc(lambda *items: function(*map(lift, items)), len(arrays), 1)
    with np.errstate(all="ignore"):
        return np.asarray(lifted(*arrays), dtype=object)


def symbolic(array: np.ndarray) -> np.ndarray:
    return array if is_symbolic(array) else each(lift, array)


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


def slice_at(a: np.ndarray, starts: Sequence[np.ndarray], sizes: Sequence[int]) -> np.ndarray:
    """`dynamic_slice` at a position that depends on the inputs."""
    for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        windows = [a.take(range(i, i + size), axis) for i in range(a.shape[axis] - size + 1)]
        a = each(choose, start, *windows)
    return a


COMBINE: dict[str, Callable[[Node, Node], Node]] = {
    "sum": Node.__add__,
    "add": Node.__add__,
    "sub": Node.__sub__,
    "prod": product,
    "mul": product,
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
    products = each(product, blocks[0][:, :, None], blocks[1][:, None])
    return reduce("sum", products, [3]).reshape([*shapes[0], *kept[0], *kept[1]])


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray | None:
    """Cramer's rule on each independent block: unlike elimination, it adds no false pole."""
    graphs = library("scipy.sparse.csgraph")
    count, block_of = graphs.connected_components(matrix != ZERO, directed=False)
    solution = np.empty(len(right), object)
    for block in range(count):
        members = np.flatnonzero(block_of == block)
        if len(members) > LARGEST_LINEAR_SYSTEM:
            return None
        square = matrix[np.ix_(members, members)]
        for j, member in enumerate(members):
            replaced = square.copy()
            replaced[:, j] = right[members]
            solution[member] = _determinant(replaced) / _determinant(square)
    return solution


def _determinant(matrix: np.ndarray) -> Node:
    minors: dict[tuple[int, ...], Node] = {(): ONE}
    for row in range(len(matrix)):
        minors = {
            columns: total(
                (-1.0) ** (row + i) * (matrix[row, j] * minors[columns[:i] + columns[i + 1 :]])
                for i, j in enumerate(columns)
            )
            for columns in itertools.combinations(range(len(matrix)), row + 1)
        }
    return next(iter(minors.values()))
