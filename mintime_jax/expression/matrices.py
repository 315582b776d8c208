"""Factorisations and solves of small matrices of expressions."""

import itertools
import weakref
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..runtime.kernel import library
from .arrays import each, position_of_greatest, symbolic
from .elementwise import FLOATING, INTEGER, choose
from .node import ONE, ZERO, Node, apply, constant, ordered, select, total, vanishing
from .special import hazards, product

LARGEST = 8  # coupled unknowns, where the work or the number of cases grows exponentially
_over = FLOATING["div"]


class Equations(NamedTuple):
    """`matrix @ unknowns == right`, wherever the unknowns are finite."""

    matrix: tuple[tuple[Node, ...], ...]
    right: tuple[Node, ...]


# What a node is the solution of, and its place among the unknowns. It is true of the expression,
# whichever problem holds that.
origins: weakref.WeakKeyDictionary[Node, tuple[Equations, int]] = weakref.WeakKeyDictionary()
_factorised: weakref.WeakKeyDictionary[Node, tuple[list[Any], np.ndarray]]  # by the last pivot
_factorised = weakref.WeakKeyDictionary()


def _note(unknowns: Iterable[Node], matrix: np.ndarray, right: Iterable[Node]) -> None:
    equations = Equations(tuple(map(tuple, matrix)), tuple(right))
    origins.update((node, (equations, i)) for i, node in enumerate(unknowns) if node.args)


def batched(function: Callable[..., list[np.ndarray]], *stacks: np.ndarray) -> list[np.ndarray]:
    """`function` of matrices, over the leading axes of `stacks`."""
    batch = stacks[0].shape[:-2]
    results = [function(*(symbolic(stack[i]) for stack in stacks)) for i in np.ndindex(batch)]
    return [np.stack(parts).reshape(batch + parts[0].shape) for parts in zip(*results, strict=True)]


def cholesky(matrix: Any) -> list[np.ndarray]:
    """From the lower triangle. JAX makes all of it NaN if any pivot is not positive."""
    factor: Any = np.full(matrix.shape, ZERO)
    for i, j in zip(*np.tril_indices(len(matrix)), strict=True):
        rest = matrix[i, j] - total(map(product, factor[i, :j], factor[j, :j]))
        factor[i, j] = apply("sqrt", rest) if i == j else _over(rest, factor[j, j])
    failure = vanishing(ONE / factor[-1, -1])
    factor, is_lower = each(lambda entry: entry + failure, factor), np.tri(len(matrix), dtype=bool)
    if factor[-1, -1].args:
        _factorised[factor[-1, -1]] = _key(factor), np.where(is_lower, matrix, matrix.T)
    return [factor]


def triangular_solve(matrix: Any, right: Any, params: dict[str, Any]) -> list[np.ndarray]:
    is_flipped = params["transpose_a"] == params["left_side"]
    matrix, is_lower = (matrix.T if is_flipped else matrix), params["lower"] != is_flipped
    right = (right if params["left_side"] else right.T).copy()
    order, given = range(len(matrix))[:: 1 if is_lower else -1], right.copy()
    for k, i in enumerate(order):
        for column in range(right.shape[1]):
            rest = right[i, column] - total(
                product(matrix[i, j], right[j, column]) for j in order[:k]
            )
            right[i, column] = rest if params["unit_diagonal"] else _over(rest, matrix[i, i])
    if right.shape[1] == 1 and not params["unit_diagonal"]:
        _note_substitution(matrix, given[:, 0], right[:, 0], is_lower=is_lower)
    return [right if params["left_side"] else right.T]


def _note_substitution(matrix: Any, right: Any, unknowns: Any, *, is_lower: bool) -> None:
    """One forward and one back, with the same Cholesky factor, solve the matrix of that."""
    factor = matrix if is_lower else matrix.T
    triangle = np.where(np.tri(len(factor), dtype=bool), factor, np.array(ZERO))
    if is_lower:
        _note(unknowns, triangle, right)
        return
    key, square = _factorised.get(factor[-1, -1], (None, factor))
    first = equations_of(list(right))
    if key == _key(factor) and first and first.matrix == tuple(map(tuple, triangle)):
        _note(unknowns, square, first.right)


def _key(factor: np.ndarray) -> list[weakref.ref[Node]]:
    return [*map(weakref.ref, factor[np.tril_indices(len(factor))])]


def equations_of(unknowns: list[Node]) -> Equations | None:
    """Those that have just these unknowns, in this order."""
    found = [origins.get(node) for node in unknowns]
    if not (found and found[0] and len(found[0][0].right) == len(found)):
        return None
    return found[0][0] if found == [(found[0][0], i) for i in range(len(found))] else None


def lu(matrix: Any) -> list[np.ndarray]:
    """With partial pivoting: both factors in one matrix, the pivots, and the permutation."""
    size, pivots = len(matrix), []
    rows: Any = np.column_stack([matrix, [constant(i) for i in range(size)]])
    for k in range(size):
        pivot = position_of_greatest(*(apply("abs", entry) for entry in rows[k:, k]))
        top = each(lambda *cases, pivot=pivot: choose(pivot, *cases), *rows[k:])
        for i in range(k + 1, size):
            is_pivot = INTEGER["eq"](pivot, constant(i - k))
            rows[i] = each(lambda a, b, is_pivot=is_pivot: select(is_pivot, a, b), rows[k], rows[i])
            rows[i, k] = rows[i, k] / top[k]
            for j in range(k + 1, size):
                rows[i, j] = rows[i, j] - product(rows[i, k], top[j])
        rows[k] = top
        pivots.append(pivot + float(k))
    return [rows[:, :-1], np.array(pivots, object), rows[:, -1]]


def permutation(pivots: Any, size: int) -> list[np.ndarray]:
    """From a single row of `lu`'s pivots."""
    order = [constant(i) for i in range(size)]
    for k, pivot in enumerate(pivots[0]):
        here, there = order[k], choose(pivot, *order)
        order = [
            select(INTEGER["eq"](pivot, constant(i)), here, item) for i, item in enumerate(order)
        ]
        order[k] = there
    return [np.array(order, object)]


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray | None:
    """Cramer's rule on each independent block: unlike elimination, it adds no false pole."""
    graphs = library("scipy.sparse.csgraph")
    count, block_of = graphs.connected_components(matrix != ZERO, directed=False)
    solution = np.empty(len(right), object)
    for block in range(count):
        members = np.flatnonzero(block_of == block)
        if len(members) > LARGEST:
            return None
        square = matrix[np.ix_(members, members)]
        for j, member in enumerate(members):
            replaced = square.copy()
            replaced[:, j] = right[members]
            quotient = _over(_determinant(replaced), _determinant(square))
            solution[member] = _spoilt_by([*square.flat, *right[members]], quotient)
        _note(solution[members], square, right[members])
    return solution


def _spoilt_by(entries: list[Node], result: Node) -> Node:
    """`result`, but NaN where an entry is not finite: a factor of zero may have dropped it."""
    kept = set(ordered([result]))
    lost = dict.fromkeys(risk for entry in entries for risk in hazards(entry) if risk not in kept)
    return result + total(map(vanishing, lost))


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
