"""Kernels kept on disk as StableHLO.

JAX's own cache saves the compilation, but finds an entry only after tracing and lowering. This
one saves those, and with them the import of the libraries that only tracing needs.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import export

from ..errors import InputError
from .files import write_atomically

folder: Path | None = None  # only the command sets one

_LIBRARIES = ("jax", "jaxlib", "numpy", "diffrax", "equinox", "optax", "qpax")


def signature(tree: Any) -> str:
    """All that tracing can tell about `tree`: its static parts, and the types of its leaves."""

    def static(node: Any) -> Any:
        return node.node_data(), [static(child) for child in node.children()]

    leaves, structure = jax.tree.flatten(tree)
    with np.printoptions(threshold=2**62, floatmode="unique"):
        return repr((static(structure), [jax.typeof(leaf) for leaf in leaves]))


def call(function: Callable[..., Any], args: Any, static: dict[str, Any]) -> Any:
    """`function(*args, **static)` under a trace, from the folder if it is there."""
    if folder is None or jax.device_count() > 1:
        return function(*args, **static)
    name = (function.__module__, function.__qualname__, function.__code__.co_firstlineno)
    key = repr((_environment(), jax.dtypes.result_type(float), name, static, signature(args)))
    if " at 0x" in key:  # an object known only by its address means nothing to another process
        return function(*args, **static)
    path = folder / f"{hashlib.sha256(key.encode()).hexdigest()}.stablehlo"
    leaves, structure = jax.tree.flatten(args)
    exported = _read(path)
    if exported is None:
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves), **static))
        try:
            exported = export.export(flat)(*map(_abstract, leaves))
        except (NotImplementedError, ValueError):  # such as a host callback
            return function(*args, **static)
        content = bytes(exported.serialize())
        with contextlib.suppress(OSError, InputError):
            write_atomically(path, hashlib.sha256(content).digest() + content)
    return exported.call(*leaves)


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _read(path: Path) -> export.Exported | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        return None
    if b"lapack" in content:
        _load_lapack()
    return export.deserialize(bytearray(content[32:]))


@functools.cache
def _load_lapack() -> None:
    """JAX binds LAPACK only when it lowers a call to it; a stored call would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), np.float32))


@functools.cache
def _environment() -> list[str]:
    """The source itself, not its version: a developer's edit must not meet an old kernel."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    return [source.hexdigest(), jax.default_backend(), *map(importlib.metadata.version, _LIBRARIES)]
