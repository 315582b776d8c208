"""Compiled functions, and the settings that they run under."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

# Set in the threads of `solve_batch`, which gathers their calls into one.
gatherer: contextvars.ContextVar[Callable[..., Any] | None]
gatherer = contextvars.ContextVar("gatherer", default=None)


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """Float64 and full-precision products, in this thread only, whatever the user has set."""
    with (
        jax.enable_x64(True),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


class Kernel:
    """A jitted function that returns NumPy arrays. Its keyword arguments are static."""

    def __init__(self, function: Callable[..., Any], *, batchable: bool = False) -> None:
        self.function, self.batchable = function, batchable
        self.jitted = functools.cache(self._jit)

    def _jit(self, **static: Any) -> Any:
        return jax.jit(functools.wraps(self.function)(functools.partial(self.function, **static)))

    def __call__(self, *args: Any, **static: Any) -> Any:
        gather = gatherer.get()
        if gather is not None and self.batchable:
            return gather(self, args, static)
        return jax.device_get(self.jitted(**static)(*args))


def batchable_kernel(function: Callable[..., Any]) -> Kernel:
    return Kernel(function, batchable=True)
