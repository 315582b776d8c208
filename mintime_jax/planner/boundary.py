"""A function that computes in float64, whatever its caller does and however it is transformed.

JAX batches and lowers a traced function later, under the caller's settings, and some operations
then lose their precision or their type. So the function is one primitive, which is opened only
under our own settings. That also lets a CPU take a batch's rows in turn, where under `vmap` each
would wait for the slowest.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ..runtime import flow
from ..runtime.kernel import numerics

Flat = Callable[..., Sequence[jax.Array]]
Flags = tuple[bool, ...]  # which arguments have the leading axis of one `vmap`

_call = Primitive("mintime_jax_in_float64")
_call.multiple_results = True


def in_float64(function: Callable[..., Any]) -> Callable[..., Any]:
    """Its floats come and go in the precision of its first argument."""

    def cast(tree: Any, dtype: Any) -> Any:
        return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)

    @jax.jit
    def precise(*arguments: Any) -> Any:
        return cast(function(*cast(arguments, jnp.float64)), jax.tree.leaves(arguments)[0].dtype)

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(varying_alike(arguments))
        plain = jax.tree.unflatten(
            structure, [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves]
        )
        with numerics(), jax.disable_jit(False):
            shapes, results = jax.tree.flatten(precise.eval_shape(*plain))

        def flat(*leaves: jax.Array) -> Sequence[jax.Array]:
            return jax.tree.leaves(precise(*jax.tree.unflatten(structure, leaves)))

        kinds = tuple((own.shape, own.dtype) for own in shapes)
        return jax.tree.unflatten(
            results, _call.bind(*leaves, function=flat, results=kinds, batches=())
        )

    return call


def varying_alike(tree: Any) -> Any:
    """Within `shard_map`, each leaf is made to vary over all the devices that any does."""

    def axes_of(leaf: Any) -> frozenset[Any]:
        return jax.typeof(leaf).manual_axis_type.varying

    axes = frozenset().union(*map(axes_of, jax.tree.leaves(tree)))
    return jax.tree.map(lambda a: jax.lax.pcast(a, tuple(axes - axes_of(a)), to="varying"), tree)


@_call.def_impl
@flow.nested
def _run(*arguments: jax.Array, **parameters: Any) -> Any:
    return jax.jit(functools.partial(_call.bind, **parameters))(*arguments)


@_call.def_abstract_eval
def _types(first: Any, *_: Any, results: Any, **__: Any) -> list[Any]:
    unsharded = first.sharding.update(spec=jax.P())
    return [
        first.update(shape=shape, dtype=dtype, weak_type=False, sharding=unsharded)
        for shape, dtype in results
    ]


def _batched(
    arguments: Sequence[jax.Array],
    axes: Sequence[Any],
    *,
    function: Flat,
    results: Any,
    batches: Any,
) -> tuple[Any, list[int]]:
    flags = tuple(axis is not None for axis in axes)
    moved = [
        a if k is None else jnp.moveaxis(a, k, 0) for a, k in zip(arguments, axes, strict=True)
    ]
    size = len(moved[flags.index(True)])
    results = tuple(((size, *shape), dtype) for shape, dtype in results)
    found = _call.bind(*moved, function=function, results=results, batches=(*batches, flags))
    return found, [0] * len(found)


def _lowered(
    is_cpu: bool, context: Any, *arguments: Any, function: Flat, batches: Sequence[Flags], **_: Any
) -> Any:
    for flags in batches:
        axes = [0 if flag else None for flag in flags]
        function = _in_turn(function, flags) if is_cpu else jax.vmap(function, axes)
    # What it does on one device does not depend on `shard_map`.
    context = context.replace(
        avals_in=[jax.core.ShapedArray(own.shape, own.dtype) for own in context.avals_in]
    )
    with numerics(), jax.disable_jit(False):
        return mlir.lower_fun(function)(context, *arguments)


def _in_turn(function: Flat, flags: Flags) -> Flat:
    def mapped(*arguments: jax.Array) -> Sequence[jax.Array]:
        def one(row: dict[int, jax.Array]) -> Sequence[jax.Array]:
            return function(*(row.get(k, shared) for k, shared in enumerate(arguments)))

        return jax.lax.map(one, {k: own for k, own in enumerate(arguments) if flags[k]})

    return mapped


batching.primitive_batchers[_call] = _batched
mlir.register_lowering(_call, functools.partial(_lowered, False))
mlir.register_lowering(_call, functools.partial(_lowered, True), platform="cpu")
