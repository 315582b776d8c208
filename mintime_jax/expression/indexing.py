"""Reading arrays at indices that depend on the inputs, as interpolators do.

A table of numbers becomes a `lookup` at whole coordinates. That alone would bound badly: on a box
across a knot, each read could come from either cell, independently of the others. `by_parity` mends
it, so that such a box holds a choice between two smooth formulas, which agree at the knot.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .arrays import each, is_symbolic, symbolic
from .calculus import substitute
from .elementwise import choose
from .grid import Grid
from .node import Node, apply, constant, lift, minimum, ordered, select
from .special import may_be_special

_MOST_CASES = 32  # of an array of expressions; each becomes a branch
_MOST_AXES = 3
_MOST_SPLIT = 3  # cells at once; each doubles the formula


def read(array: np.ndarray, places: Sequence[Node], lasts: Sequence[int]) -> Node | None:
    """`array[places]`, with each place clamped between 0 and its last."""
    index: Any = tuple(
        int(np.clip(place.data, 0, last))
        if place.op == "constant"
        else slice(last + 1)
        if last
        else 0
        for place, last in zip(places, lasts, strict=True)
    )
    moving = [place for place, part in zip(places, index, strict=True) if isinstance(part, slice)]
    part = array[(*index, ...)]
    if not moving:
        return lift(part.item())
    is_table = part.dtype.kind == "f" and np.isfinite(part).all()
    if not is_table and part.size <= _MOST_CASES:
        for place in moving:
            part = each(choose, np.array(place, object), *part)
        return part.item()
    if is_symbolic(part) or len(moving) > _MOST_AXES:
        return None
    grid = Grid([np.arange(size) for size in part.shape], part, strict=False, is_indexed=True)
    return apply("lookup", *moving, data=grid)


def sliced(array: np.ndarray, starts: Sequence[Node], sizes: Sequence[int]) -> np.ndarray | None:
    """`dynamic_slice`."""
    lasts, result = np.subtract(array.shape, sizes).tolist(), np.empty(sizes, object)
    for offset in np.ndindex(*sizes):
        result[offset] = read(array[tuple(slice(k, None) for k in offset)], starts, lasts)
    return None if any(item is None for item in result.flat) else result


def gathered(
    array: np.ndarray, indices: np.ndarray, params: dict[str, Any], fill: float | None
) -> np.ndarray | None:
    """`gather`. Out of bounds it gives `fill`; or, with `None`, the nearest slice."""
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    if numbers.operand_batching_dims:
        return None
    windows = []
    for row in symbolic(indices).reshape(-1, indices.shape[-1]):
        given = dict(zip(numbers.start_index_map, row, strict=True))
        window = sliced(array, [given.get(i, constant(0)) for i in range(array.ndim)], sizes)
        if window is None:
            return None
        for i, start in given.items() if fill is not None else ():
            room = minimum(start, float(array.shape[i] - sizes[i]) - start)
            is_inside = apply("positive", room + 0.5)
            window = each(
                lambda a, b, is_inside=is_inside: select(is_inside, a, b), window, np.array(fill)
            )
        windows.append(window.squeeze(tuple(numbers.collapsed_slice_dims)))
    stacked = np.stack(windows).reshape(indices.shape[:-1] + windows[0].shape)
    return np.moveaxis(stacked, range(indices.ndim - 1, stacked.ndim), numbers.offset_dims)


def sorted_place(knots: np.ndarray, z: Node, *, is_right: bool) -> Node:
    """`searchsorted`, as the floor of a position that is continuous in `z`."""
    count, span = len(knots), knots[-1] - knots[0]
    axis = np.r_[knots[0] - span, knots, knots[-1] + span]
    position = apply("lookup", z, data=Grid([axis], np.r_[-0.5, :count, count - 0.5], strict=False))
    place = apply("floor", position) + 1.0 if is_right else -apply("floor", -position)
    return select(apply("isnan", z), constant(count), place) if may_be_special(z) else place


def by_parity(outputs: Sequence[Node]) -> list[Node]:
    """The same functions, with each cell that indexes a table taken as even or as odd.

    The nearest even cell changes only in the middle of odd cells, where it is not used.
    """
    reads = [node for node in ordered(outputs) if node.op == "lookup" and node.data.is_indexed]
    cells = [node for node in ordered(a for n in reads for a in n.args) if node.op == "floor"]
    outermost = set(cells) - set(ordered(cell.args[0] for cell in cells))
    cells = [cell for cell in cells if cell in outermost]
    outputs = list(outputs)
    for cell in cells if len(cells) <= _MOST_SPLIT else ():
        half = 0.5 * cell.args[0]
        is_odd = apply("positive", cell - 2.0 * apply("floor", half) - 0.5)
        odd = substitute(outputs, {cell: 2.0 * apply("floor", half - 0.25) + 1.0}, keep_nan=True)
        even = substitute(outputs, {cell: 2.0 * apply("floor", half + 0.25)}, keep_nan=True)
        outputs = [select(is_odd, a, b) for a, b in zip(odd, even, strict=True)]
    return outputs
