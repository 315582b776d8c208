"""Saving a run as it goes, and taking it up again. A checkpoint is a solution file, with more."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..certify.bracket import Bracket
from ..certify.certificate import prove_again
from ..certify.path.replay import replay_again
from ..errors import InputError
from ..model.model import Model
from ..result import reading, writing
from ..result.contents import as_solved, fits
from ..result.solution import Solution
from ..runtime.clock import Clock
from .loop import Worker
from .options import Options

_PREFIX = "resume_"
_TRUSTED_FROM = 2  # the format version; the release that wrote version 1 proved some false bounds


class Checkpoint(NamedTuple):
    solution: Solution
    bracket: Bracket  # as much of the solution's as still stands
    saved: Mapping[str, np.ndarray]  # what the strategies added


def save(solution: Solution, workers: Sequence[Worker], model: Model, options: Options) -> None:
    if options.checkpoint is not None:
        saved = {"digest": np.array(model.digest())}
        for worker in workers:
            saved |= worker.strategy.save(worker.state)
        writing.save(solution, options.checkpoint, {_PREFIX + k: v for k, v in saved.items()})


def read(model: Model, options: Options) -> Checkpoint | None:
    """The run's checkpoint, if there is one. Another problem's is left alone."""
    path = options.checkpoint
    if path is None or not Path(path).expanduser().exists():
        return None
    arrays = reading.read_arrays(path)
    stored = reading.decode(path, arrays)
    is_same_kind = (stored._by_cost is None) == (model.in_time is None)
    stored = as_solved(stored)
    saved = {k.removeprefix(_PREFIX): v for k, v in arrays.items() if k.startswith(_PREFIX)}
    is_ours = str(saved.get("digest")) == model.digest()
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
    trajectory, certificate, forever = stored.trajectory, stored._certificate, Clock.start(math.inf)
    checked = None if trajectory is None else replay_again(model, trajectory)
    is_trusted = is_ours and int(arrays["format_version"]) >= _TRUSTED_FROM
    is_false = bool(
        certificate and not is_trusted and prove_again(model, certificate, "taylor", forever)[1]
    )
    # Another version of JAX may trace the same problem differently; then the checks decide.
    if not is_ours and (is_false or (checked is not None and not checked.ok)):
        raise foreign
    bracket = Bracket().narrowed(model, checked, None if is_false else certificate, forever)
    return Checkpoint(stored, bracket, saved)
