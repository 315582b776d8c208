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


@functools.cache
def compiler_options() -> dict[str, Any]:
    """On a CPU these halve the compilation, which dominates small problems, at equal speed."""
    if jax.default_backend() != "cpu":
        return {}
    options = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
    for attempt in (options | {"xla_cpu_use_fusion_emitters": False}, options):
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA retires its options
            jax.jit(lambda: 0).lower().compile(attempt)
            return attempt
    return {}


class Kernel:
    """A jitted function that returns NumPy arrays. Its keyword arguments are static."""

    def __init__(self, function: Callable[..., Any], *, batchable: bool = False) -> None:
        self.function, self.batchable = function, batchable
        self.jitted = functools.cache(self._jit)

    def _jit(self, **static: Any) -> Any:
        function = functools.wraps(self.function)(functools.partial(self.function, **static))
        return jax.jit(function, compiler_options=compiler_options())

    def __call__(self, *args: Any, **static: Any) -> Any:
        gather = gatherer.get()
        if gather is not None and self.batchable:
            return gather(self, args, static)
        return jax.device_get(self.jitted(**static)(*args))


def batchable_kernel(function: Callable[..., Any]) -> Kernel:
    return Kernel(function, batchable=True)
