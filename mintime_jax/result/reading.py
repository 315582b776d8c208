"""Reading a solution of any release. Nothing in the file is taken to be well formed."""

import contextlib
import dataclasses
import io
import json
import math
import os
import types
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError, UnsupportedError
from ..feedback.controller import Feedback
from ..feedback.design import Verdict
from ..feedback.policy import NEAR_LAWS, Recipe
from ..model.build import build_model
from ..model.model import Model
from ..model.problem import Problem, require_problem
from ..model.trajectory import Trajectory
from ..runtime.kernel import numerics
from ..value.encoding import decode_value
from . import region_file
from .contents import as_solved, fits, has_same_costs, has_same_parameters
from .cost import in_time
from .proof_reading import decoded, under
from .records import Record, Status
from .region import Region
from .scene import Scene, decode_scene
from .solution import Solution
from .writing import FORMAT, FORMAT_VERSION, NUMBERS, Arrays


def load(path: str | os.PathLike[str], problem: Problem | None = None) -> Any:
    """Read a saved `Solution` or `Region`. With its `problem` it also has its policy.

    The bounds are those that the file states; `verify` proves them again.

    Raises:
        InputError: If the file is missing, damaged, foreign, too large, or from a later release.
    """
    if str((arrays := read_arrays(path))["format"]) == region_file.FORMAT:
        return _region(path, arrays, problem)
    solution = decode(path, arrays)
    return solution if problem is None else with_problem(solution, problem, path)


def _region(path: str | os.PathLike[str], arrays: Arrays, problem: Problem | None) -> Region:
    with _undamaged(path):
        region = Region(**region_file.fields_of(arrays))
    if problem is None:
        return region
    with numerics():
        model = build_model(require_problem(problem))
    misfit = region._misfit(model) or "other `parameters`" * (
        not has_same_parameters(region, model)
    )
    if misfit:
        raise InputError(f"{path} is for a problem with {misfit}. Pass the one that was solved.")
    return dataclasses.replace(region, _model=model)


def with_problem(solution: Solution, problem: Problem, path: object = "The file") -> Solution:
    with numerics():
        model = build_model(require_problem(problem))
    stored = len(solution._scene.state_names), len(solution._scene.control_names)
    if not has_same_costs(solution, model):
        raise InputError(
            f"{path} minimises the {solution._objective}, but this problem has other costs. "
            "Pass the one that was solved."
        )
    if not has_same_parameters(solution, model):
        raise InputError(f"{path} is for other `parameters`. Pass the problem that was solved.")
    if not fits(solution, model.in_time or model):
        raise InputError(
            f"{path} solves a problem with {stored[0]} states and {stored[1]} controls, but this "
            f"one has {(model.in_time or model).size} and {model.system.controls.size}. "
            "Pass the one that was solved."
        )
    return with_model(solution, model)


def with_model(solution: Solution, model: Model) -> Solution:
    feedback = Feedback(solution._feedback.verdict)
    solved = dataclasses.replace(as_solved(solution), _model=model, _feedback=feedback)
    return solved if model.in_time is None else in_time(solved)


def read_arrays(path: str | os.PathLike[str]) -> Arrays:
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"{path} does not exist, or is not a file. Check the path.")
    foreign = InputError(
        f"{path} is not a mintime_jax solution. Give a file written by Solution.save."
    )
    try:
        with file.open("rb") as stream:
            if not b"PK\x03\x04".startswith(stream.read(4)):
                raise foreign
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.require_at_most(
                f"{path} is too large. Bytes unpacked", size, limits.FILE_BYTES, "No solution is."
            )
            kind = str(_read(archive, "format.npy")) if "format.npy" in archive.namelist() else ""
            if kind not in (FORMAT, region_file.FORMAT):
                raise foreign
            version = int(_read(archive, "format_version.npy"))
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, which is newer than this release's "
                    f"{FORMAT_VERSION}. Upgrade mintime_jax."
                )
            return {name.removesuffix(".npy"): _read(archive, name) for name in archive.namelist()}
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        RuntimeError,
        KeyError,
        TypeError,
        ValueError,
    ) as error:
        raise _damaged(path, error) from None


def _read(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Refuse a header that promises more than the entry holds, before NumPy allocates it."""
    stream, formats = io.BytesIO(archive.read(name)), np.lib.format
    is_old = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if is_old else formats.read_array_header_2_0)(
        stream
    )
    if math.prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
        raise ValueError(f"{name} claims the oversized shape {shape}")
    stream.seek(0)
    return formats.read_array(stream, allow_pickle=False)


def _damaged(path: str | os.PathLike[str], error: Exception) -> InputError:
    return InputError(f"{path} is truncated or damaged ({error}). Copy it again, or solve again.")


def _history(metadata: dict[str, Any]) -> tuple[Record, ...]:
    records = metadata["history"]
    pairs = zip(records, metadata.get("methods", [""] * len(records)), strict=True)
    return tuple(Record(**record, method=method) for record, method in pairs)


def _trajectory(arrays: Arrays, prefix: str, scene: Scene) -> Trajectory | None:
    if prefix + "ts" not in arrays:
        return None
    ts, xs, us, miss = (arrays[prefix + name] for name in ("ts", "xs", "us", "miss"))
    shapes = (len(us) + 1,), (len(us) + 1, len(scene.start)), (len(us), len(scene.control_names))
    if (ts.shape, xs.shape, us.shape) != shapes:
        raise ValueError("the trajectory's arrays do not match")
    names, is_proved = (scene.state_names, scene.control_names), arrays.get(prefix + "is_proved")
    via_times = np.ravel(arrays.get(prefix + "via_times", ()))
    return Trajectory(
        ts,
        xs,
        us,
        float(miss),
        *names,
        bool(is_proved),
        via_times,
        prefix + "needs_feedback" in arrays,
    )


def _verdict(metadata: dict[str, Any], path: Trajectory | None) -> Verdict | None:
    """A file from before there were recipes keeps the law that its `feedback_time` is about."""
    fields, time = metadata.get("feedback", {"near": "value"}), metadata["feedback_time"]
    if fields is None:
        return None
    numbers = {k: float(v) for k, v in fields.items() if k != "near" and v is not None}
    share = numbers.pop("share", None)
    recipe = Recipe(fields["near"], **numbers)
    has_path = path is not None and path.ts[-1] > 0
    if recipe != Recipe("value") and not (has_path and recipe.near in NEAR_LAWS):
        raise ValueError("the feedback cannot be made from it")
    return Verdict(recipe, None if time is None else float(time), share)


def decode(path: str | os.PathLike[str], arrays: Arrays) -> Solution:
    with _undamaged(path):
        metadata = json.loads(str(arrays["metadata"]))
        scene = decode_scene(metadata["scene"])
        value = decode_value(
            metadata["basis"], arrays["coefficients"].astype(float), len(scene.start)
        )
        trajectory, proof = _trajectory(arrays, "", scene), metadata["proof"]
        solution = Solution(
            **{name: float(arrays[name]) for name in NUMBERS},  # type: ignore[arg-type]
            status=Status(metadata["status"]),
            message=str(metadata["message"]),
            trajectory=trajectory,
            attempt=_trajectory(arrays, "attempt_", scene),
            history=_history(metadata),
            options=types.MappingProxyType(metadata["options"]),
            environment=types.MappingProxyType(metadata["environment"]),
            _value=value,
            _certificate=proof and decoded(proof, under("proof_", arrays), value),
            _scene=scene,
            _model=None,
            _has_terminal_cost=bool(metadata.get("has_terminal_cost")),
            _parameters=arrays.get("parameters"),
            _feedback=Feedback(_verdict(metadata, trajectory)),
        )
        return in_time(solution) if metadata.get("objective") == "cost" else solution


@contextlib.contextmanager
def _undamaged(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        RecursionError,
        UnsupportedError,
    ) as error:
        raise _damaged(path, error) from None
