"""Minimal-time control in JAX, with a proof of how far the answer is from the fastest.

The names below are the whole public interface. They load on first use, so that importing
the package, and `mintime --help`, do not import JAX.
"""

import importlib as _importlib
import typing as _typing

from .runtime.version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from . import problems as problems
    from .errors import InputError as InputError
    from .feedback.simulation import Simulation as Simulation
    from .model.phase import Phase as Phase
    from .model.problem import Problem as Problem
    from .model.sets import Ball as Ball
    from .model.sets import Box as Box
    from .model.sets import Finite as Finite
    from .model.sets import Product as Product
    from .model.table import Table as Table
    from .model.trajectory import Trajectory as Trajectory
    from .planner.plan import Plan as Plan
    from .result.reading import load as load
    from .result.records import Record as Record
    from .result.records import Status as Status
    from .result.region import Region as Region
    from .result.solution import Solution as Solution
    from .routing.voyage import Voyage as Voyage
    from .routing.voyage import route as route
    from .solver.batch import solve_batch as solve_batch
    from .solver.region import solve_region as solve_region
    from .solver.solve import solve as solve
    from .verification import Verification as Verification
    from .verification import verify as verify

_HOMES = {
    "Ball": "model.sets",
    "Box": "model.sets",
    "Finite": "model.sets",
    "InputError": "errors",
    "Phase": "model.phase",
    "Plan": "planner.plan",
    "Problem": "model.problem",
    "Product": "model.sets",
    "Record": "result.records",
    "Region": "result.region",
    "Simulation": "feedback.simulation",
    "Solution": "result.solution",
    "Status": "result.records",
    "Table": "model.table",
    "Trajectory": "model.trajectory",
    "Verification": "verification",
    "Voyage": "routing.voyage",
    "load": "result.reading",
    "route": "routing.voyage",
    "solve": "solver.solve",
    "solve_batch": "solver.batch",
    "solve_region": "solver.region",
    "verify": "verification",
}
__all__ = [*_HOMES, "problems"]


def __getattr__(name: str) -> _typing.Any:
    if name == "problems":
        return _importlib.import_module(".problems", __name__)
    if name in _HOMES:
        return getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"{__name__} has no {name!r}. It offers: {', '.join(__all__)}.")


def __dir__() -> list[str]:
    return __all__
