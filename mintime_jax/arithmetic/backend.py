"""The little control flow that differs between NumPy and JAX; `xp` is either module."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..runtime.deadline import watched

Array = Any  # NumPy or JAX, whichever module `xp` is


def loop(xp: Any, first: Any, last: Any, body: Callable[[Any, Any], Any], carry: Any) -> Any:
    if xp is not np:
        return jax.lax.fori_loop(first, last, body, carry)
    for i in watched(range(first, last)):
        carry = body(i, carry)
    return carry


def once(xp: Any, values: Any) -> Any:
    """Keep XLA from fusing `values` into their readers, each of which would compute them anew."""
    return values if xp is np else jax.lax.optimization_barrier(values)
