"""A proved spline, read in the caller's own precision, with an allowance for that."""

import jax.numpy as jnp
from jaxtyping import Float

from ..arithmetic.backend import Array
from .spline import Spline

_ROUNDINGS = 32  # for each axis, of terms as large as its largest coefficient


def at_least(
    spline: Spline, excess: Array, pace: Array, points: Float[Array, "1+n count"]
) -> Array:
    """`(V - excess) / pace`, or a little less; and 0 where that is negative, or off its box."""
    eps, rows, is_inside = jnp.finfo(points.dtype).eps, [], True
    coefficients = jnp.asarray(spline.coefficients, points.dtype)
    size = abs(coefficients).max()
    error = eps * (excess + size * _ROUNDINGS * len(spline.axes))
    for axis, i in zip(spline.axes, spline.variables, strict=True):
        breaks, z = jnp.asarray(axis.breaks, points.dtype), points[i]
        lower, upper = breaks[0], breaks[-1]
        if axis.kind == "periodic":
            z = lower + (z - lower) % (upper - lower)
        is_inside &= jnp.isfinite(z) & ((axis.kind == "periodic") | ((lower <= z) & (z <= upper)))
        rows.append(jnp.nan_to_num(z).clip(lower, upper))
        # Each knot, and each turn of a circle, may be a little off.
        far = abs(breaks).max() * (1 + abs(points[i]) / (upper - lower))
        widths = jnp.asarray(axis.breaks[1:] - axis.breaks[:-1], points.dtype)
        cell = jnp.sum(rows[-1][:, None] >= breaks[1:-1], axis=1)
        narrowest = jnp.minimum(widths, jnp.minimum(jnp.roll(widths, 1), jnp.roll(widths, -1)))[
            cell
        ]
        error += 8 * eps * far * axis.degree * 2 * size / narrowest
    found = (spline.at(jnp, jnp.stack(rows)) - excess - error) / pace * (1 - 4 * eps)
    return jnp.where(is_inside & (found > 0), found, 0)
