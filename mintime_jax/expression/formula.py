"""Expressions as JAX functions, with their constants as traced leaves.

Two problems that differ only in numbers share their compiled kernels. Inputs are separate
arrays that broadcast, so on a product of point sets each operation runs only over the
points that it depends on.
"""

import abc
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arithmetic.backend import Array
from ..arithmetic.interval import elementary
from ..arithmetic.multilinear import interpolate
from ..arithmetic.operations import INCREASING
from ..runtime.deadline import watched
from ..runtime.tree import Tree, static
from . import vectors
from .calculus import derivative, variables
from .grid import Grid
from .node import ZERO, Node, apply, constant, nearest_float, ordered

Step = tuple[str, tuple[int, ...], Any]
_COSTLY = (*INCREASING, "sin", "cos", "reciprocal", "lookup")


class Function(Tree, abc.ABC):
    """A vector function of `(t, x, u)`, given as a sequence of components."""

    @abc.abstractmethod
    def components(self, inputs: Sequence[Array]) -> list[Array]:
        """Each output in its own smallest shape; one that is always zero is the float 0."""

    @abc.abstractmethod
    def partials(self, inputs: Sequence[Array]) -> list[tuple[int, int, Array]]:
        """The non-zero Jacobian entries, as `(output, input, value)`."""

    @abc.abstractmethod
    def on_host(self, points: np.ndarray) -> np.ndarray:
        """The outputs at the columns of `points`, as a NumPy array."""

    def at_point(self, point: Array) -> Array:
        """At one flat vector of inputs."""
        return jnp.stack([jnp.asarray(row, float) for row in self.components(list(point))])

    @property
    @abc.abstractmethod
    def length(self) -> int:
        """The operations on arrays that a kernel would have to compile."""

    @property
    def has_single_precision(self) -> bool:
        return False

    def at(self, xp: Any, *inputs: Array) -> Array:
        """The stacked outputs, for code that serves NumPy and JAX alike."""
        return self.on_host(np.stack(np.broadcast_arrays(*inputs))) if xp is np else self(*inputs)

    def __call__(self, *inputs: Array) -> Array:
        """The stacked outputs. Derivatives are finite, even at the tip of a norm."""
        return _call(self, tuple(jnp.broadcast_arrays(*inputs)))


@jax.custom_jvp
def _call(function: Function, inputs: tuple[Array, ...]) -> Array:
    shape, dtype = inputs[0].shape, jnp.result_type(*inputs, float)
    rows = [jnp.broadcast_to(jnp.asarray(c, dtype), shape) for c in function.components(inputs)]
    return jnp.stack(rows) if rows else jnp.zeros((0, *shape), dtype)


@_call.defjvp
def _call_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value = _call(*primals)
    rows = [jnp.zeros(value.shape[1:], value.dtype)] * len(value)
    for output, source, entry in primals[0].partials(primals[1]):
        rows[output] += jnp.where(jnp.isfinite(entry), entry, 0) * tangents[1][source]
    return value, jnp.stack(rows) if rows else value


class Formula(Function):
    constants: Array
    tables: tuple[tuple[tuple[Array, ...], Array], ...]
    steps: tuple[Step, ...] = static()
    outputs: tuple[int, ...] = static()
    entries: tuple[tuple[int, int, int], ...] = static()

    @classmethod
    def of(cls, outputs: Sequence[Node], *, differentiable: bool = False) -> "Formula":
        entries = [
            (i, j, node)
            for j in (sorted(variables(outputs)) if differentiable else ())
            for i, node in enumerate(derivative(outputs, j))
            if node is not ZERO
        ]
        nodes = ordered([*outputs, *(entry[2] for entry in entries)])
        position = {node: i for i, node in enumerate(nodes)}
        constants: list[float] = []
        grids: dict[Grid, int] = {}
        steps = []
        for node in nodes:
            op, data = node.op, node.data
            if op in ("constant", "ratio") and data not in (0.0, 1.0, -1.0):
                op, data = "parameter", len(constants)
                constants.append(nearest_float(node))
            elif op in ("lookup", "slope"):
                grid, axis = (data, -1) if op == "lookup" else data
                op, data = "lookup", (grids.setdefault(grid, len(grids)), axis)
            steps.append((op, tuple(position[arg] for arg in node.args), data))
        return cls(
            np.array(constants),
            tuple((grid.axes, grid.values) for grid in grids),
            tuple(steps),
            tuple(position[node] for node in outputs),
            tuple((i, j, position[node]) for i, j, node in entries),
        )

    def components(self, inputs: Sequence[Array]) -> list[Array]:
        return self.evaluated(jnp, inputs)

    def evaluated(self, xp: Any, inputs: Sequence[Array]) -> list[Array]:
        values = self._run(xp, inputs, max(self.outputs, default=-1) + 1)
        return [values[i] for i in self.outputs]

    def partials(self, inputs: Sequence[Array]) -> list[tuple[int, int, Array]]:
        values = self._run(jnp, inputs, len(self.steps))
        return [(i, j, values[k]) for i, j, k in self.entries]

    @property
    def length(self) -> int:
        return max(self.outputs, default=0)

    def expressions(self) -> list[Node]:
        grids = [Grid(axes, values, strict=False) for axes, values in self.tables]
        steps = [(op, args, grids[d[0]] if op == "lookup" else d) for op, args, d in self.steps]
        return from_steps(steps, self.constants.tolist(), self.outputs)

    def on_host(self, points: np.ndarray) -> np.ndarray:
        return self.broadcast(list(points), points.shape[1:])

    def broadcast(self, inputs: Sequence[np.ndarray], shape: Any = None) -> np.ndarray:
        """The same for inputs of different shapes, as on a product of points and controls."""
        with np.errstate(all="ignore"):
            values = self._run(np, inputs, max(self.outputs, default=-1) + 1)
        shape = np.broadcast_shapes(*map(np.shape, inputs)) if shape is None else shape
        result = np.empty((len(self.outputs), *shape))
        for i, k in enumerate(self.outputs):
            result[i] = values[k]
        return result

    def along(self, points: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """The outputs on the host, stacked on their rates of change along `velocity`."""
        rates = np.zeros((len(self.outputs), points.shape[1]))
        with np.errstate(all="ignore"):
            values = self._run(np, list(points), len(self.steps))
            for i, j, k in self.entries:
                rates[i] += values[k] * velocity[j]
        return np.stack([self.on_host(points), rates])

    def _run(self, xp: Any, inputs: Sequence[Array], count: int) -> list[Array]:
        dtype = xp.result_type(*inputs, 0.0)
        constants = xp.asarray(self.constants, dtype)
        shape = np.broadcast_shapes(*map(np.shape, inputs))
        points, called = math.prod(shape), dict[Any, Array]()
        values: list[Array] = []
        stacked: tuple[int, ...] = ()
        for op, positions, data in watched(self.steps[:count]):
            if op == "dot":
                if positions != stacked:  # the rows of a full matrix share their terms
                    terms = xp.stack(xp.broadcast_arrays(*(values[i] for i in positions)), -1)
                values.append(terms @ xp.asarray(np.frombuffer(data), dtype))
                stacked = positions
                continue
            args = [values[i] for i in positions]
            if op == "variable":
                values.append(inputs[data])
            elif op in ("constant", "parameter"):
                values.append(data if op == "constant" else constants[data])
            elif op == "lookup":
                axes, table = self.tables[data[0]]
                axes = tuple(xp.asarray(axis, dtype) for axis in axes)
                values.append(interpolate(xp, axes, xp.asarray(table, dtype), args, data[1]))
            elif op == "call":
                if (key := (data[0], positions)) not in called:
                    own = xp.stack(xp.broadcast_arrays(*args)).astype(dtype)
                    found = data[0].values(xp, own.reshape(len(own), -1))
                    called[key] = found.reshape(len(found), *own.shape[1:])
                values.append(called[key][data[1]])
            elif op in vectors.OPERATIONS:
                values.append(xp.asarray(_on_vectors(xp, op, args, data, shape), dtype))
            else:
                values.append(xp.asarray(_operate(xp, op, args, data), dtype))
            if xp is jnp and op in _COSTLY and values[-1].size < points:
                # Else XLA fuses it into the broadcast, and computes it again for every pair.
                values[-1] = jax.lax.optimization_barrier(values[-1])
        return values


def from_steps(steps: Sequence[Step], constants: list[float], outputs: Sequence[int]) -> list[Node]:
    nodes: list[Node] = []
    for op, positions, data in steps[: max(outputs) + 1]:
        if op in ("constant", "parameter"):
            nodes.append(constant(data if op == "constant" else constants[data]))
        else:
            nodes.append(apply(op, *(nodes[i] for i in positions), data=data))
    return [nodes[i] for i in outputs]


def _on_vectors(xp: Any, op: str, args: list[Array], data: Any, shape: tuple[int, ...]) -> Array:
    if op == "matrix":
        return data.array @ xp.broadcast_to(args[0], (data.array.shape[1], *shape))
    return data.array if op == "vector" else vectors.moved(xp, op, args, data, shape)


def _operate(xp: Any, op: str, args: Sequence[Array], data: Any) -> Array:
    match op:
        case "add":
            return args[0] + args[1]
        case "mul":
            return args[0] * args[1]
        case "max":
            return xp.maximum(*args)
        case "select":
            return xp.where(args[0] > 0.5, args[1], args[2])
        case "positive":
            return args[0] > 0
        case "nonnegative":
            return args[0] >= 0
        case "zero":
            return args[0] == 0
    return elementary(xp, op, args[0], data)
