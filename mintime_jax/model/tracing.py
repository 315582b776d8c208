"""Tracing a user's function, with errors that say how to mend it."""

import dataclasses
import functools
import gc
import hashlib
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Primitive

from ..arithmetic.backend import Array
from ..errors import InputError
from ..expression.formula import Function
from ..expression.node import Node, apply, variable
from ..expression.walk import walk
from ..runtime import flow
from ..runtime.kernel import Kernel, numerics
from ..runtime.tree import static


@dataclasses.dataclass(frozen=True)
class _TracedJaxpr:
    """A jaxpr compared by content. The function's identity would miss a changed global."""

    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    digest: str
    foreign: tuple[str, ...]  # the addresses of operations whose meaning the jaxpr does not give
    has_single_precision: bool


class Traced(Function):
    """The user's function exactly as it was traced, on one flat vector of inputs."""

    constants: list[Array]
    program: _TracedJaxpr = static()

    @flow.nested
    def components(self, inputs: Sequence[Array]) -> list[Array]:
        inputs = jnp.broadcast_arrays(*inputs)
        size = self.program.jaxpr.invars[-1].aval.shape[0]
        with numerics():
            points = jnp.stack([z.ravel() for z in inputs[:size]], 1).astype(float)
            try:
                values = jax.vmap(self.at_point)(points)
            except NotImplementedError:  # a callback that was given no batching rule
                values = jax.lax.map(self.at_point, points)
            values = values.astype(jnp.result_type(*inputs, 0.0))
        return [row.reshape(inputs[0].shape) for row in values.T]

    def at_point(self, point: Array) -> Array:
        # Under a caller's 32-bit trace the constants arrive narrowed.
        jaxpr = self.program.jaxpr
        pairs = zip(self.constants, jaxpr.constvars, strict=True)
        return jax.core.eval_jaxpr(jaxpr, [c.astype(v.aval.dtype) for c, v in pairs], point)[0]

    def partials(self, inputs: Sequence[Array]) -> list[tuple[int, int, Array]]:
        """By differences, because loops and callbacks have no reverse-mode derivative."""
        point = jnp.stack(inputs)
        steps = 1e-7 * abs(point) + 1e-9
        shifts = jnp.eye(len(point), len(point) + 1).reshape(len(point), -1, *[1] * inputs[0].ndim)
        values = self.components(list(point[:, None] + steps[:, None] * shifts))
        return [
            (i, j, (value[j] - value[-1]) / step)
            for i, value in enumerate(values)
            for j, step in enumerate(steps)
        ]

    def on_host(self, points: np.ndarray) -> np.ndarray:
        flat = points.reshape(len(points), -1)
        if flat.shape[1] == 0:
            return np.zeros((self.program.jaxpr.outvars[0].aval.shape[0], *points.shape[1:]))
        padded = np.pad(flat, [(0, 0), (0, -flat.shape[1] % 512)], mode="edge")
        blocks = [_evaluate(self, block) for block in np.split(padded, padded.shape[1] // 512, 1)]
        return np.concatenate(blocks, 1)[:, : flat.shape[1]].reshape(-1, *points.shape[1:])

    @property
    def has_single_precision(self) -> bool:
        return self.program.has_single_precision

    @property
    def length(self) -> int:
        return _length(self.program.jaxpr)

    def expressions(self, *, is_plain: bool = False) -> list[Node]:
        size = self.program.jaxpr.invars[-1].aval.shape[0]
        inputs = np.array([variable(i) for i in range(size)], object)
        try:
            return list(walk(self.program.jaxpr, self.constants, [inputs], is_plain=is_plain)[0])
        except RecursionError:
            message = "a chain of operations is too long to be bounded"
            count = self.program.jaxpr.outvars[0].aval.shape[0]
            return [apply("opaque", *inputs, data=(message, object())) for _ in range(count)]


_evaluate = Kernel(lambda function, points: function(*points))


def trace(
    name: str,
    function: Callable[..., Any],
    states: int,
    controls: int | None = None,
    outputs: int | None = None,
) -> Traced:
    """Trace `function(t, x)`, or `function(t, x, u)` if the number of controls is given."""
    sizes = [states] if controls is None else [states, controls]
    signature = f"{name}(t, x{'' if controls is None else ', u'})"
    failures = []
    # A single control, or a single state, may be meant as a vector or as a scalar.
    for scalars in ([], [1], [0, 1], [0]):
        if any(i >= len(sizes) or sizes[i] > 1 for i in scalars):
            continue

        def flat(z: jax.Array, scalars: list[int] = scalars) -> jax.Array:
            parts = [z[1 : 1 + states], z[1 + states :]][: len(sizes)]
            result = function(z[0], *(p[0] if i in scalars else p for i, p in enumerate(parts)))
            return _as_vector(signature, result, outputs)

        try:
            jaxpr, constants = _trace_in_float64(flat, np.zeros(1 + sum(sizes)))
        except Exception as error:
            failures.append(error)
            continue
        digest = hashlib.sha256((text := str(jaxpr)).encode())
        foreign = tuple(map(object.__repr__, _digest_numbers(jaxpr, digest)))
        return Traced(
            constants,
            _TracedJaxpr(jaxpr, digest.hexdigest(), foreign, "f32[" in text or "c64[" in text),
        )
    specific = [e for e in failures if type(e).__module__.startswith("jax")] + failures
    raise _explain(signature, sizes, specific[0]) from specific[0]


def _trace_in_float64(function: Callable[..., Any], point: np.ndarray) -> tuple[Any, list[Any]]:
    """JAX remembers by identity how it converted a NumPy array, whatever the precision, for as
    long as some jaxpr holds the result. The user's own float32 traces may hold theirs, and we
    must not hold ours.
    """

    def attempt() -> tuple[Any, list[Any]]:
        closed = jax.make_jaxpr(lambda z: function(z))(point)
        constants = [_own_copy(constant) for constant in closed.consts]
        # Evaluating it again checks its types, and leaves a jaxpr that holds only our copies.
        again = jax.make_jaxpr(lambda z: jax.core.eval_jaxpr(closed.jaxpr, constants, z)[0])(point)
        return again.jaxpr, list(again.consts)

    try:
        return attempt()
    except TypeError as error:
        if "float32" not in str(error):
            raise
    jax.clear_caches()
    gc.collect()
    return attempt()


def _own_copy(constant: Any) -> Any:
    """On the host. An array on a card would be fetched for each call, or draw the kernel there."""
    is_array = isinstance(constant, np.ndarray | jax.Array)
    is_key = is_array and jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return np.array(constant) if is_array and not is_key else constant


def _as_vector(signature: str, result: Any, outputs: int | None) -> jax.Array:
    if isinstance(result, list | tuple) and result:
        result = jnp.concatenate([jnp.ravel(jnp.asarray(item)) for item in result])
    if not isinstance(result, jax.Array | np.ndarray | np.number | float | int):
        raise InputError(
            f"{signature} returned {result!r}. Return an array, like jnp.array([...])."
        )
    array = jnp.atleast_1d(result)
    if array.dtype.kind == "c":
        raise InputError(
            f"{signature} returned complex values, but the state is real. Split it: read "
            "`z = x[:n] + 1j * x[n:]`, and return `jnp.concatenate([rate.real, rate.imag])`."
        )
    if array.dtype.kind == "b":
        raise InputError(
            f"{signature} returned {array.dtype} values. Return real numbers: "
            "write a condition a <= b as the difference a - b."
        )
    if array.ndim > 1 or array.size == 0 or outputs not in (None, array.size):
        wanted = "a scalar or a vector" if outputs is None else f"shape ({outputs},)"
        raise InputError(
            f"{signature} returned shape {jnp.shape(result)}. It must return {wanted}."
        )
    return array.astype(float)


def _length(jaxpr: Any) -> int:
    inner = (part for eqn in jaxpr.eqns for part in jax.tree.leaves(list(eqn.params.values())))
    return len(jaxpr.eqns) + sum(_length(part) for part in inner if hasattr(part, "eqns"))


def _digest_numbers(jaxpr: Any, digest: Any) -> list[Any]:
    """Add the numbers that printing a jaxpr abbreviates. Returns the operations it only names."""
    foreign = []
    for equation in jaxpr.eqns:
        atoms = [*equation.invars, *jaxpr.outvars]
        arrays = [atom.val for atom in atoms if isinstance(atom, Literal)]
        if "callback" in equation.params:
            foreign.append(equation.params["callback"])
        elif "_prim" in equation.params:  # it prints only some of the functions that it holds
            foreign.append(equation.params["_prim"])
        elif equation.primitive not in _own_primitives():
            foreign.append(equation.primitive)
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                arrays.extend(getattr(inner, "consts", ()))
                foreign += _digest_numbers(getattr(inner, "jaxpr", inner), digest)
        for array in arrays:
            if isinstance(array, jax.core.Tracer):  # left in a jaxpr that a library carries along
                foreign.append(array)
            else:
                digest.update(np.asarray(array).tobytes())
    return foreign


@functools.cache
def _own_primitives() -> set[Any]:
    homes = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src.")]
    things = [thing for module in homes for thing in list(vars(module).values())]
    return {thing for thing in things if issubclass(type(thing), Primitive)}


def _explain(signature: str, sizes: list[int], error: Exception) -> InputError:
    if isinstance(error, InputError):
        return InputError(str(error))
    package = str(Path(__file__).parents[1])
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if "site-packages" not in frame.filename and not frame.filename.startswith(package)
    ]
    place = f" at {frames[-1].filename}:{frames[-1].lineno}" if frames else ""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return InputError(
            f"{signature} uses a Python `if`, `and`, `min` or `max` on a traced value{place}. "
            "Write jnp.where(condition, a, b), jnp.minimum or jnp.maximum instead."
        )
    converted = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
    if isinstance(error, converted) or isinstance(error.__cause__, converted):
        return InputError(
            f"{signature} passes a traced value to `numpy`, `math` or float(){place}. "
            "Use jax.numpy instead: jnp.sin, jnp.array and so on."
        )
    shapes = " and ".join(f"{v} of shape ({size},)" for v, size in zip("xu", sizes, strict=False))
    reason = (str(error).strip().splitlines() or [""])[0]
    return InputError(
        f"{signature} raised {type(error).__name__}{place}: {reason}\n"
        f"It must be a pure JAX function of a scalar t and {shapes}."
    )
