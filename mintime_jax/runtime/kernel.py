"""Compiled functions, and the settings that they run under."""

import contextlib
import functools
import importlib
import inspect
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import threadpoolctl

from . import deadline, devices, interrupts

# In the place of `jax.jit`, if compiled kernels are kept on disk. Only the command sets it.
store: Callable[..., Any] | None = None

_LEVEL = "xla_backend_optimization_level"
_importing = threading.Lock()
# Tracing holds the GIL. Taken in turns, one kernel already compiles while the next is traced.
_tracing = threading.RLock()


def library(name: str) -> Any:
    """Import on first use, even under a trace. A run on stored kernels needs few libraries."""
    with _importing, jax.core.eval_context():
        return importlib.import_module(name)


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """Float64, full-precision products and the CPU, in this thread only, whatever the user set."""
    with (
        jax.enable_x64(True),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.default_device(devices.host()),
    ):
        yield


class _BlasLimit:
    """The limit is the whole process's, so the first call to come sets it and the last lifts it."""

    def __init__(self) -> None:
        self.lock, self.holders, self.undo = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if self.holders == 0:
                self.undo.enter_context(_blas().limit(limits=1))
            self.holders += 1
        try:
            yield
        finally:
            with self.lock:
                self.holders -= 1
                if self.holders == 0:
                    self.undo.close()


# Our matrices are small: BLAS threads only spin, and on a busy machine cost tenfold.
one_blas_thread = _BlasLimit()


@contextlib.contextmanager
def as_a_guest() -> Iterator[None]:
    """All the settings of a long call. Each is undone when it ends."""
    with interrupts.remembered(), one_blas_thread(), numerics():
        yield


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    importlib.import_module("scipy.linalg")  # it brings the BLAS that JAX calls too
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def compiler_options(device: devices.Device | None = None) -> dict[str, Any]:
    is_cpu = (device or devices.host()).platform == "cpu"
    return _options_for_a_cpu() if is_cpu else _options_for_a_card()


@functools.cache
def _options_for_a_cpu() -> dict[str, Any]:
    """These halve the compilation, which dominates small problems, at equal speed."""
    options: dict[str, Any] = {
        _LEVEL: 1,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": 1,  # the other cores compile other kernels
        # So that barriers outlive fusion, and a sum is one kernel instead of three.
        "xla_disable_hlo_passes": "cse_barrier_expander,tree_reduction_rewriter",
    }
    return _first_known(options | {"xla_cpu_use_fusion_emitters": False}, options)


@functools.cache
def _options_for_a_card() -> dict[str, Any]:
    """Autotuning picks among algorithms by the clock, and a scatter adds in any order.

    With either, one seed could round in several ways.
    """
    options: dict[str, Any] = {"xla_gpu_autotune_level": 0}
    options = _first_known(options | {"xla_gpu_exclude_nondeterministic_ops": True}, options)
    # Untuned, XLA's own matrix products cannot be expected to match cuBLAS.
    return _first_known(options | {"xla_gpu_enable_triton_gemm": False}, options)


def _first_known(*attempts: dict[str, Any]) -> dict[str, Any]:
    for attempt in attempts:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA retires its options
            jax.jit(lambda: 0).lower().compile(attempt)
            return attempt
    return {}


class Kernel:
    """A jitted function that returns NumPy arrays. Its keyword arguments are static.

    It runs on the host's CPU. `kernel.on(card)` is the same function on a card.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        optimise: bool = True,
        device: devices.Device | None = None,
    ) -> None:
        self.function, self.optimise = function, optimise
        self.device = device
        self._jitted: dict[Any, Any] = {}
        self._placed = {device: self}
        self.plain = Kernel(function, optimise=False, device=device) if optimise else self

    def on(self, device: devices.Device | None) -> "Kernel":
        if device not in self._placed:
            self._placed.setdefault(device, Kernel(self.function, device=device))
        return self._placed[device]

    def for_points(self, count: int) -> "Kernel":
        """On one point a call is all overhead: optimising would only double the compilation."""
        return self.plain if count == 1 else self

    def jitted(self, **static: Any) -> Any:
        """Threads that come at once all get the same one, and so share its compilation."""
        if (key := tuple(static.items())) not in self._jitted:
            self._jitted.setdefault(key, self._jit(**static))
        return self._jitted[key]

    def _jit(self, **static: Any) -> Any:
        @functools.wraps(self.function)
        def function(*args: Any) -> Any:
            with _tracing:
                return self.function(*args, **static)

        if store is None:
            return jax.jit(function, compiler_options=self._options())
        code = inspect.unwrap(self.function).__code__
        name = (self.function.__module__, code.co_qualname, code.co_firstlineno)
        device = self.device or devices.host()
        return store(function, (name, static, self.optimise), self._compile, device)

    def _compile(self, function: Callable[..., Any], args: Sequence[Any]) -> jax.stages.Compiled:
        with _tracing:
            lowered = jax.jit(function).lower(*args)
        return lowered.compile(self._options())

    def _options(self) -> dict[str, Any]:
        options = compiler_options(self.device)
        return options | {_LEVEL: 0} if _LEVEL in options and not self.optimise else options

    def __call__(self, *args: Any, **static: Any) -> Any:
        return devices.fetched(self.on_device(*args, **static))

    def on_device(self, *args: Any, **static: Any) -> Any:
        """For a result that only another kernel reads."""
        deadline.look()
        with jax.default_device(self.device or devices.host()):
            return self.jitted(**static)(*args)
