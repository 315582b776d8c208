"""Writing a solution: one `.npz` without pickle. docs/file-format.md describes every entry."""

import dataclasses
import io
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..runtime.cluster import is_writer
from ..runtime.files import write_atomically
from ..value.encoding import encode_value
from .contents import Contents, as_solved
from .proof_writing import encoded
from .scene import encode_scene

FORMAT = "mintime_jax solution"
FORMAT_VERSION = 4
NUMBERS = ("lower_bound", "upper_bound", "estimate", "seconds")

Arrays = Mapping[str, np.ndarray]


def save(solution: Contents, path: str | os.PathLike[str], extra: Arrays | None = None) -> None:
    if is_writer():
        write_atomically(path, encode(solution, extra))


def encode(solution: Contents, extra: Arrays | None = None) -> bytes:
    objective, solution = "cost" if solution._by_cost else "time", as_solved(solution)
    certificate, trajectory = solution._certificate, solution.trajectory
    proof, proof_arrays = (None, {}) if certificate is None else encoded(certificate)
    verdict = solution._feedback.verdict
    history = [dataclasses.asdict(record) for record in solution.history]
    metadata = {
        "objective": objective,
        "has_terminal_cost": solution._has_terminal_cost,
        "status": solution.status.value,
        "message": solution.message,
        "feedback_time": verdict and verdict.time,
        "feedback": verdict and {**verdict.recipe._asdict(), "share": verdict.share},
        "options": dict(solution.options),
        "environment": dict(solution.environment),
        "scene": encode_scene(solution._scene),
        "basis": encode_value(solution._value),
        "proof": proof,
        "history": history,
        "methods": [record.pop("method") for record in history],  # apart, for earlier releases
    }
    arrays: dict[str, Any] = {name: float(getattr(solution, name)) for name in NUMBERS}
    arrays |= {"format": FORMAT, "format_version": FORMAT_VERSION, "metadata": json.dumps(metadata)}
    arrays |= {"coefficients": solution._value.coefficients, **(extra or {})}
    arrays |= {f"proof_{name}": array for name, array in proof_arrays.items()}
    if solution._parameters is not None:
        arrays["parameters"] = solution._parameters
    for prefix, path in (("", trajectory), ("attempt_", solution.attempt)):
        names = ("ts", "xs", "us", "miss", "is_proved") if path is not None else ()
        arrays |= {prefix + name: getattr(path, name) for name in names}
        if path is not None and path.needs_feedback:
            arrays[prefix + "needs_feedback"] = True
        if path is not None and len(path.via_times):
            arrays[prefix + "via_times"] = path.via_times
    content = io.BytesIO()
    np.savez_compressed(content, allow_pickle=False, **arrays)
    return content.getvalue()
