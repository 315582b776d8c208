"""Saving a run as it goes, and taking it up again. A checkpoint is a solution file, with more."""

from pathlib import Path

import numpy as np

from ..result import storage
from .bracket import Bracket
from ..errors import InputError
from ..model.model import Model
from .options import Options
from ..result.records import Status
from ..runtime.clock import Clock
from ..result.solution import Solution, make_solution
from ..subsolution.cuts import Cuts
from ..verification import verify_model

_SECONDS_BETWEEN_SAVES = 5.0


class Saver:
    def __init__(self, model: Model, options: Options) -> None:
        self.model, self.options = model, options
        self.saved_at = -np.inf

    def update(self, bracket: Bracket, moved: bool) -> None:
        due = moved or bracket.seconds > self.saved_at + _SECONDS_BETWEEN_SAVES
        if self.options.checkpoint is not None and due:
            self.save(make_solution(self.model, self.options, bracket, Status.INTERRUPTED), bracket)

    def save(self, solution: Solution, bracket: Bracket) -> None:
        if self.options.checkpoint is None:
            return
        extra = {
            "resume_digest": np.array(self.model.digest()),
            "resume_rung": np.array(bracket.rung),
        }
        if bracket.cuts is not None:
            extra |= {f"resume_{name}": field for name, field in bracket.cuts._asdict().items()}
        storage.save(solution, self.options.checkpoint, extra)
        self.saved_at = bracket.seconds


def resume(model: Model, options: Options, bracket: Bracket) -> Solution | None:
    """Fill `bracket` from the checkpoint, if there is one. Another problem's is left alone."""
    path = options.checkpoint
    if path is None or not Path(path).expanduser().exists():
        return None
    arrays = storage.read_arrays(path)
    stored = storage.decode(path, arrays)
    same_start = np.array_equal(stored._scene.start, model.system.start)
    # Another version of JAX may trace the same problem differently; then the proof decides.
    if str(arrays.get("resume_digest")) != model.digest() and not (
        same_start and verify_model(model, stored, "taylor", Clock.start(np.inf)).ok
    ):
        raise InputError(
            f"checkpoint={str(path)!r} belongs to another problem. "
            "Choose another file, or delete this one to start afresh."
        )
    bracket.trajectory, bracket.certificate = stored.trajectory, stored._certificate
    bracket.history, bracket.earlier_seconds = list(stored.history), stored.seconds
    if stored._value.coefficients.any():
        bracket.value = bracket.latest = stored._value
        bracket.estimate = stored.estimate
    bracket.promise = stored.lower_bound
    if "resume_points" in arrays:
        bracket.cuts = Cuts(*(arrays[f"resume_{name}"] for name in Cuts._fields))
    # A level that was passed over for one request may serve another.
    if all(stored.options.get(name) == getattr(options, name) for name in ("degree", "certifier")):
        bracket.rung = int(arrays.get("resume_rung", 0))
    return stored
