"""Saving a run as it goes, and taking it up again. A checkpoint is a solution file, with more."""

import copy
import dataclasses
import math
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..certify.memory import Memory
from ..errors import InputError
from ..gate import Bracket
from ..loop.loop import Worker
from ..loop.options import Options
from ..loop.state import SolverState
from ..model.build import build_model
from ..model.model import Model
from ..model.sets import Box, assign
from ..paths.replay import replayed
from ..result import reading, writing
from ..result.contents import as_solved, fits, has_same_costs
from ..result.records import Status
from ..result.solution import Solution
from ..runtime.clock import Clock
from ..runtime.cluster import is_writer
from ..runtime.files import remove_leftovers
from .report import History, make_solution

_PREFIX = "resume_"
_SECONDS_BETWEEN_SAVES = 5.0
_BRIEF, _SHARE_FOR_SAVING = 0.5, 0.1  # saves that take more seconds get this share of the time
_ONCE_WHOLE = 1 - 1e-7  # of a period


class Checkpoint(NamedTuple):
    solution: Solution
    bracket: Bracket  # as much of the solution's as still stands
    saved: Mapping[str, np.ndarray]  # what the strategies added


def save(solution: Solution, workers: Sequence[Worker], model: Model, options: Options) -> None:
    if options.checkpoint is not None:
        saved = {"digest": np.array(model.digest())}
        for worker in workers:
            saved |= worker.strategy.save(worker.state)
        try:
            writing.save(solution, options.checkpoint, {_PREFIX + k: v for k, v in saved.items()})
        except (OSError, InputError) as error:  # the run is worth more than its copy
            reason = getattr(error, "strerror", None) or error
            text = f"checkpoint={str(options.checkpoint)!r} could not be written: {reason}"
            warnings.warn(text, RuntimeWarning, stacklevel=1)


class Keeper:
    """It saves each new bracket, and between those the strategies' progress now and then."""

    def __init__(self, workers: Sequence[Worker], history: History, solver: SolverState) -> None:
        self.workers, self.history, self.bracket = workers, history, solver.bracket
        self.rested_at = self.due_at = -math.inf

    def save_if_due(self, solver: SolverState) -> None:
        task, began = solver.task, time.monotonic()
        due_at = self.due_at if solver.bracket is self.bracket else self.rested_at
        if task.options.checkpoint is None or began < due_at or not self.history.records:
            return
        so_far = make_solution(solver, self.history, Status.INTERRUPTED)
        save(so_far, self.workers, task.model, task.options)
        self.bracket, seconds = solver.bracket, time.monotonic() - began
        self.rested_at = began + seconds / _SHARE_FOR_SAVING if seconds > _BRIEF else -math.inf
        self.due_at = max(self.rested_at, began + _SECONDS_BETWEEN_SAVES)


def read(memory: Memory, options: Options) -> Checkpoint | None:
    """The run's checkpoint, if there is one. Another problem's is left alone."""
    model, path = memory.model, options.checkpoint
    if path is None or not Path(path).expanduser().exists():
        return None
    arrays = reading.read_arrays(path)
    stored = reading.decode(path, arrays)
    is_same_kind = has_same_costs(stored, model)
    stored = as_solved(stored)
    saved = {k.removeprefix(_PREFIX): v for k, v in arrays.items() if k.startswith(_PREFIX)}
    digest = str(saved.get("digest"))
    foreign = InputError(
        f"checkpoint={str(path)!r} belongs to another problem. "
        "Choose another file, or delete this one to start afresh."
    )
    if not (
        is_same_kind
        and fits(stored, model)
        and np.array_equal(stored._scene.start, model.system.start)
    ):
        raise foreign
    trajectory, certificate = stored.trajectory, stored._certificate
    checked = None if trajectory is None else replayed(model, trajectory)
    certifier = "scip" if stored.options.get("certifier") == "scip" else "taylor"
    bracket = Bracket().narrowed(memory, checked, certificate, Clock.endless(), certifier)
    is_false = bool(certificate and certificate.lower_bound > 0 and bracket.certificate is None)
    is_refuted = trajectory is not None and bracket.path is None
    # Another version of JAX may trace the same problem differently; then the checks decide.
    if (is_false or is_refuted) and digest not in (model.digest(), _as_once_read(model).digest()):
        raise foreign
    if is_writer():
        remove_leftovers(path)
    if is_false:
        stored = dataclasses.replace(stored, lower_bound=0.0, _certificate=None)
    if is_refuted:
        stored = dataclasses.replace(stored, upper_bound=math.inf, trajectory=None)
    return Checkpoint(stored, bracket, saved)


def _as_once_read(model: Model) -> Model:
    """Checkpoints up to 0.2.0 are of a model in which nearly a whole turn counted as all of it.

    Those up to format 3 are of a plain one.
    """
    problem, periods = copy.copy((model.in_time or model).problem), (model.in_time or model).periods

    def widened(shape: Any) -> Any:
        if not isinstance(shape, Box):
            return shape
        is_whole = (periods > 0) & (shape.upper - shape.lower >= _ONCE_WHOLE * periods)
        is_whole &= np.isfinite(shape.lower) & np.isfinite(shape.upper)
        return Box(
            np.where(is_whole, -np.inf, shape.lower), np.where(is_whole, np.inf, shape.upper)
        )

    assign(
        problem, target=widened(problem.target), obstacles=tuple(map(widened, problem.obstacles))
    )
    return build_model(problem, is_plain=True)
