"""What the walk supports, and how to rewrite what it does not."""

import re

from . import arrays, linear_maps
from .complexes import COMPLEX
from .elementwise import BOOLEAN, FLOATING, INTEGER

_REWRITES = {
    ("while",): (
        "A loop of unknown length, as in an iterative solver or a contact model, has no formula. "
        "Use `lax.scan` with a fixed length, a direct solve, or `lax.custom_root`"
    ),
    ("callback",): "Write it with `jax.numpy`, or sample it into a `Table`",
    ("sort", "top_k"): "Use `jnp.minimum` and `jnp.maximum`",
    ("eig", "svd", "qr", "geqrf", "householder", "schur", "linear_solve"): (
        "Use `jnp.linalg.solve` or a Cholesky factor, on up to eight coupled unknowns"
    ),
    ("gather", "scatter", "dynamic"): (
        "Index with signed numbers, and into known numbers or a few expressions; or use `jnp.where`"
    ),
    ("convert",): "Keep to float64, float32, complex, whole and Boolean values",
    ("random", "rng", "threefry"): "The dynamics must be the same on every call",
}


_MJX = (
    "MJX finds the forces of joint limits and contacts by iteration. Before `mjx.put_model`, set "
    "`model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT`, and give the ranges of "
    "the joints, `model.jnt_range`, as `states`"
)


def advice(primitive: str, place: str) -> str:
    if re.search(r"mujoco[/\\]mjx", place):
        return _MJX
    found = (text for words, text in _REWRITES.items() if any(word in primitive for word in words))
    return next(
        found, "Write it with the operations that the docs list, or sample it into a `Table`"
    )


def supported() -> dict[str, list[str]]:
    """JAX's names of the primitives, by what they act on. docs/problems.md repeats this."""
    table = {
        "Floats": [*FLOATING, "integer_pow", "round"],
        "Whole numbers": [*INTEGER, "integer_pow"],
        "Booleans": [*BOOLEAN],
        "Complex numbers": [*COMPLEX, "integer_pow"],
        "Arrays": [*arrays.MOVES, *arrays.DATA_OPERANDS, "select_n", "convert_element_type"],
        "Reductions, scans and scatters by": [*arrays.COMBINE],
        "Matrices": [*arrays.MATRIX_OPERATIONS],
        "Known matrices and filters, of any size": [*linear_maps.OPERANDS],
    }
    return {kind: sorted(set(names)) for kind, names in table.items()}
