"""What a region holds, and its file. docs/file-format.md describes every entry."""

import dataclasses
import io
import json
import os
from typing import Any

import numpy as np

from ..certify.splines.proof import Subsolution
from ..model.model import Model
from ..model.sets import Box
from ..model.trajectory import Trajectory
from ..runtime.cluster import is_writer
from ..runtime.files import write_atomically
from .proof_reading import Arrays, layers_of, under
from .proof_writing import encoded_layers
from .scene import Scene, decode_scene, encode_scene
from .writing import FORMAT_VERSION

FORMAT = "mintime_jax region"

_OF_A_PATH = ("ts", "xs", "us")


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegionContents:
    region: Box
    gap: float
    message: str
    seconds: float
    _layers: tuple[Subsolution, ...]  # one for each phase; none if nothing was proved
    _horizon: float
    _paths: tuple[Trajectory, ...]  # from the sampled starts, as they were solved
    _costs: tuple[bool, bool]  # whether there is a running one, and a terminal one
    _scene: Scene
    _parameters: np.ndarray | None
    _model: Model | None = None

    @property
    def _objective(self) -> str:
        return "cost" if any(self._costs) else "time"

    def _misfit(self, model: Model) -> str:
        """Why that is not its problem, as far as its outline shows."""
        if self._costs != costs_of(model):
            return "other costs"
        if (len(self.region.lower), len(self._scene.control_names)) != (
            (model.in_time or model).size,
            model.system.controls.size,
        ):
            return "other numbers of states or controls"
        return ""


def costs_of(model: Model) -> tuple[bool, bool]:
    return model.in_time is not None, bool(model.terminal_cost)


def save(region: RegionContents, path: str | os.PathLike[str]) -> None:
    proof, arrays = encoded_layers(region._layers)
    arrays = {f"proof_{name}": array for name, array in arrays.items()}
    for k, own in enumerate(region._paths):
        arrays |= {f"path_{k}_{name}": getattr(own, name) for name in _OF_A_PATH}
    if region._parameters is not None:
        arrays["parameters"] = region._parameters
    metadata = {name: getattr(region, name) for name in ("gap", "message", "seconds")} | proof
    metadata |= {
        "costs": region._costs,
        "paths": len(region._paths),
        "scene": encode_scene(region._scene),
    }
    entries: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "metadata": json.dumps(metadata),
    }
    entries |= {"region": [region.region.lower, region.region.upper], "horizon": region._horizon}
    np.savez_compressed(content := io.BytesIO(), allow_pickle=False, **entries, **arrays)
    if is_writer():
        write_atomically(path, content.getvalue())


def fields_of(arrays: Arrays) -> dict[str, Any]:
    metadata = json.loads(str(arrays["metadata"]))
    running, terminal = map(bool, metadata["costs"])
    scene, layers = decode_scene(metadata["scene"]), layers_of(metadata, under("proof_", arrays))
    size = len(scene.start) + running
    paths = tuple(
        Trajectory(*(arrays[f"path_{k}_{name}"] for name in _OF_A_PATH))  # type: ignore[arg-type]
        for k in range(metadata["paths"])
    )
    is_sound = all(0 <= i <= size for own in layers for i in own.spline.variables)
    is_sound &= all(
        own.xs.shape == (len(own.ts), size) and len(own.us) + 1 == len(own.ts) for own in paths
    )
    if not is_sound or arrays["region"].shape != (2, len(scene.start)):
        raise ValueError("its arrays do not match its states")
    return {
        "region": Box(*arrays["region"]),
        "gap": float(metadata["gap"]),
        "message": str(metadata["message"]),
        "seconds": float(metadata["seconds"]),
        "_layers": layers,
        "_horizon": float(arrays["horizon"]),
        "_paths": paths,
        "_costs": (running, terminal),
        "_scene": scene,
        "_parameters": arrays.get("parameters"),
    }
