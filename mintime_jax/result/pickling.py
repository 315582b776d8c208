"""A solution as a pickle, so that a pool of processes can return one. For storage, use `save`."""

import contextlib
import dataclasses
import io
import pickle

import numpy as np

from ..runtime.kernel import library
from . import writing
from .contents import Contents


@dataclasses.dataclass(frozen=True)
class Parcel:
    file: bytes
    problem: bytes | None  # apart, so that the rest survives if it cannot be sent or opened

    @classmethod
    def of(cls, solution: Contents) -> "Parcel":
        problem = None
        with contextlib.suppress(Exception):  # its functions may hold anything at all
            if solution._model is not None:
                problem = library("cloudpickle").dumps(solution._model.problem)
        return cls(writing.encode(solution), problem)

    def opened(self) -> Contents:
        # Bound late, as reading needs the class `Solution`, which needs this module.
        reading = library("mintime_jax.result.reading")
        solution = reading.decode("a pickle", dict(np.load(io.BytesIO(self.file))))
        with contextlib.suppress(Exception):
            if self.problem is not None:
                return reading.with_problem(solution, pickle.loads(self.problem))
        return solution
