"""JAX's control flow, for code that is traced without nested `jit`s.

Each `jax.numpy` function is jitted by itself, and tracing those takes a third of a kernel's
tracing time. `jax.disable_jit` saves that, but would also unroll every loop: so code that is
`inlined` must loop and branch through this module, and call foreign code as `nested`.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax

inlined = jax.disable_jit(True)  # both are decorators
nested = jax.disable_jit(False)


def _with_inlined_bodies(control: Callable[..., Any]) -> Callable[..., Any]:
    @nested
    @functools.wraps(control)
    def run(*args: Any, **options: Any) -> Any:
        return control(*(inlined(a) if inspect.isfunction(a) else a for a in args), **options)

    return run


cond = _with_inlined_bodies(jax.lax.cond)
fori_loop = _with_inlined_bodies(jax.lax.fori_loop)
map = _with_inlined_bodies(jax.lax.map)
scan = _with_inlined_bodies(jax.lax.scan)
while_loop = _with_inlined_bodies(jax.lax.while_loop)
