"""The solver's options, checked before any work."""

import dataclasses
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

from ..certify.ladder.proof import CERTIFIERS
from ..errors import InputError, unknown
from ..model.inputs import scalar, whole_number
from ..result.records import Record
from ..runtime.files import require_writable
from ..runtime.parallel.cores import given_cores
from ..value.axis import POLYNOMIAL

METHODS = (
    "blocks collocation front ladder linear mesh relay shooting splines squares track tube".split()
)


@dataclasses.dataclass(frozen=True)
class Options:
    """`solve` documents each of these."""

    degree: int | None = None
    gap: float = 1e-2
    time_limit: float = 120.0
    certifier: str | None = "taylor"
    seed: int = 0
    basis: str = "chebyshev"
    features: Callable[..., Any] | None = None
    initial_guess: Any = None
    samples: int | None = None
    tolerance: float | None = None
    regularisation: float = 1e-7
    screening: str = "float64"
    checkpoint: str | os.PathLike[str] | None = None
    callback: Callable[[Record], object] | None = None
    should_stop: Callable[[], bool] | None = None
    cores: int | None = None
    methods: Sequence[str] | None = None

    @property
    def core_count(self) -> int:
        return min(given_cores(), self.cores or given_cores())

    def plain(self) -> dict[str, Any]:
        """Those that can be stored."""
        names: tuple[str, ...] = (
            "degree",
            "gap",
            "time_limit",
            "certifier",
            "seed",
            "basis",
            "samples",
        )
        names += ("tolerance", "regularisation", "screening", "methods")
        return {name: getattr(self, name) for name in names}


def read_options(given: dict[str, Any]) -> Options:
    names = [field.name for field in dataclasses.fields(Options)]
    for name in given.keys() - set(names):
        raise unknown("option", name, names)
    options = Options(**given)
    clean: dict[str, Any] = {}
    for name, least in (("degree", 1), ("seed", 0), ("samples", 1), ("cores", 1)):
        if name == "seed" or getattr(options, name) is not None:
            clean[name] = whole_number(name, getattr(options, name), least)
    for name, above, advice in (
        ("gap", 1.0, "Give a fraction from 0 up to 1: 0.01 means 1%."),
        ("time_limit", math.nan, "Give a positive number of seconds."),
        ("tolerance", 1.0, "Give a fraction between 0 and 1, like 1e-4."),
        ("regularisation", math.inf, "Give a small number >= 0, like 1e-7."),
    ):
        if name != "tolerance" or options.tolerance is not None:
            number = scalar(name, getattr(options, name))
            if (
                number < 0
                or number >= above
                or (number == 0 and name in ("time_limit", "tolerance"))
            ):
                raise InputError(f"{name}={number:g} is out of range. {advice}")
            clean[name] = number
    for name, choices in (
        ("certifier", (*CERTIFIERS, None)),
        ("basis", POLYNOMIAL),
        ("screening", ("float64", "float32")),
    ):
        if getattr(options, name) not in choices:
            raise unknown(name, getattr(options, name), choices)
    for name in ("features", "callback", "should_stop"):
        if not (getattr(options, name) is None or callable(getattr(options, name))):
            raise InputError(f"{name}={getattr(options, name)!r} must be a function, or None.")
    if options.methods is not None:
        clean["methods"] = _read_methods(options.methods)
    if options.checkpoint is not None:
        require_writable("checkpoint", options.checkpoint)
    return dataclasses.replace(options, **clean)


def _read_methods(given: Any) -> list[str]:
    """A string may hold several, between commas."""
    names = given.replace(",", " ").split() if isinstance(given, str) else given
    if not isinstance(names, list | tuple | set | frozenset) or not names:
        raise InputError(f'methods={given!r} must name some, like ["collocation", "tube"].')
    for name in names:
        if name not in METHODS:
            raise unknown("method", name, METHODS)
    return sorted(set(names))
