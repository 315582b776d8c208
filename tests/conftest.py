import os

import jax
import pytest

import mintime_jax as mt
from mintime_jax.methods.linear.strategy import Linear
from mintime_jax.methods.track.strategy import Track
from mintime_jax.runtime.kernel import numerics, one_blas_thread

# Else the first worker would take most of a card.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """The tests share their compilations, but write nothing to the user's cache folder."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("kernels")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture
def float64():
    """For tests of the engines, which run under the solver's settings."""
    with one_blas_thread(), numerics():
        yield


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setenv("MINTIME_ACCELERATOR", "1")


@pytest.fixture
def general_methods(monkeypatch):
    """For tests of the other methods on small problems, which these two would close at once."""
    for method in (Linear, Track):
        monkeypatch.setattr(method, "applies", lambda self, task: False)


@pytest.fixture(scope="session")
def zermelo():
    return mt.problems.get("zermelo")


@pytest.fixture(scope="session")
def solved(zermelo):
    return mt.solve(zermelo, degree=6)
