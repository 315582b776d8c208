"""Longitudes and latitudes for the arrays of a file that lies on a map projection."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

_PLACES = re.compile(r"(nav_|x)?(lon|lat)(g|gitude|itude)?(_rho|_[uv])?", re.I)
_AXES = [rf"projection_{a}_coordinate|grid_{b}" for a, b in (("x", "longitude"), ("y", "latitude"))]
_METRES = {"km": 1000.0}


def unprojected(
    projection: str | Mapping[str, Any], x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By rows of `y`. The projection is PROJ's text, or the attributes of a CF grid mapping."""
    import pyproj

    is_text = isinstance(projection, str)
    system = pyproj.CRS(projection) if is_text else pyproj.CRS.from_cf(dict(projection))  # type: ignore[arg-type]
    earth = system.source_crs or system.geodetic_crs
    east, north = pyproj.Transformer.from_crs(system, earth, always_xy=True).transform(
        *np.meshgrid(x, y)
    )
    return east, north


def located(dataset: Any) -> Any:
    """With the place of each point among its coordinates, where the file tells it in any way."""
    loose = [name for name in dataset.data_vars if _PLACES.fullmatch(str(name))]
    dataset = dataset.set_coords(loose)
    if any(_PLACES.fullmatch(str(name)) for name in dataset.coords):
        return dataset
    mappings = [v.attrs for v in dataset.variables.values() if "grid_mapping_name" in v.attrs]
    x, y = (
        [c for c in dataset.coords.values() if re.fullmatch(axis, c.attrs.get("standard_name", ""))]
        for axis in _AXES
    )
    if not len(mappings) == len(x) == len(y) == 1:
        return dataset
    lines = (axis.values * _METRES.get(axis.attrs.get("units"), 1.0) for axis in (x[0], y[0]))
    try:
        east, north = unprojected(mappings[0], *lines)
    except (RuntimeError, KeyError):  # its fields are refused if they are needed
        return dataset
    plane = *y[0].dims, *x[0].dims
    return dataset.assign_coords(longitude=(plane, east), latitude=(plane, north))
