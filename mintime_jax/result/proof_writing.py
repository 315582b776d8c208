"""A certificate as JSON with its `"kind"`, and large arrays. docs/file-format.md lists them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..certify.certificate import Certificate
from ..certify.corridors.tree import Op, Step
from ..certify.durations.proof import DurationsCertificate
from ..certify.front.proof import FrontCertificate
from ..certify.guessed_box import GuessedBoxCertificate
from ..certify.ladder.proof import LadderCertificate
from ..certify.linear.cost import LinearCostCertificate
from ..certify.linear.proof import LinearCertificate
from ..certify.mesh.proof import MeshCertificate
from ..certify.relaxation import RelaxationCertificate
from ..certify.splines.proof import SplinesCertificate, Subsolution
from ..certify.squares.proof import SquaresCertificate
from ..certify.track.inertia import InertiaCertificate
from ..certify.track.proof import TrackCertificate
from ..certify.tube.proof import TubeCertificate
from ..value.encoding import encode_value

Encoded = tuple[dict[str, Any], dict[str, np.ndarray]]

MESH_ARRAYS = ("points", "triangles", "times", "paces")
COSTATE_ARRAYS = ("knots", "series", "prices", "end_prices")


def encoded(certificate: Certificate) -> Encoded:
    kind, encode = _KINDS[type(certificate)]
    data, arrays = encode(certificate)
    return {"kind": kind} | data, arrays


def _ladder(own: LadderCertificate) -> Encoded:
    """Without its value function, which is the solution's own."""
    return {name: getattr(own, name) for name in own._fields[1:]}, {}


def _tube(own: TubeCertificate) -> Encoded:
    numbers = {name: getattr(own, name) for name in (*own._fields[:5], "is_simplified")}
    if own.phase_count:
        numbers |= {"kind": "joined", "stretches": own.phase_count}
    track, knots = encoded(own.track) if own.track else (None, {})
    return numbers | {"track": track}, knots | {
        "steps": np.array([(*step[:4], len(step.dual)) for step in own.steps], np.int32),
        "values": np.array([step.value for step in own.steps]),
        "duals": np.concatenate([step.dual for step in own.steps]),
    }


def _squares(own: SquaresCertificate) -> Encoded:
    tube, arrays = encoded(own.tube) if own.tube else (None, {})

    def stored(array: np.ndarray) -> str:
        arrays[name := f"squares_{len(arrays)}"] = array
        return name

    def claim(step: Step) -> dict[str, Any]:
        costate = step.dual
        data = {"bound": step[1:5], "times": costate.times.tolist()}
        data["values"] = stored(costate.values)
        for name in ("flow", "stop"):
            data[name] = [(k, basis, stored(roots)) for k, basis, roots in getattr(costate, name)]
        return costate._asdict() | data

    def branch(steps: Iterator[Step]) -> dict[str, Any]:
        """In the file, each claim and each split is followed by a propagation without saying."""
        claims = []
        while (step := next(steps)).op not in (Op.SPLIT, Op.LEAF):
            claims += [claim(step)] if step.op == Op.BOUND else []
        if step.op == Op.LEAF:
            return {"claims": claims, "split": None, "children": []}
        return {"claims": claims, "split": step[1:5], "children": [branch(steps), branch(steps)]}

    numbers = {name: getattr(own, name) for name in own._fields[:3]}
    return numbers | {"tube": tube, "tree": branch(iter(own.steps))}, arrays


def _mesh(own: MeshCertificate) -> Encoded:
    data = own._asdict()
    arrays = {name: data.pop(name) for name in MESH_ARRAYS}
    return data, arrays | {"triangles": own.triangles.astype(np.int32)}


def _front(own: FrontCertificate) -> Encoded:
    return own._asdict() | {"passes": [one._asdict() for one in own.passes]}, {}


def _linear(own: LinearCertificate | LinearCostCertificate) -> Encoded:
    arrays = {
        f"{name}_{k}": array
        for k, costate in enumerate(own.costates)
        for name, array in zip(COSTATE_ARRAYS, costate[1:], strict=True)
    }
    numbers = {name: getattr(own, name) for name in own._fields[:-1]}
    return numbers | {"horizons": [costate.horizon for costate in own.costates]}, arrays


def _track(own: TrackCertificate) -> Encoded:
    arrays = {f"knots_{k}": knots for k, knots in enumerate(own.rounds)}
    return own._asdict() | {"rounds": len(own.rounds)}, arrays


def _relaxation(own: RelaxationCertificate) -> Encoded:
    shares, arrays = [], dict[str, np.ndarray]()
    for (kind, k, begins, block, until, scales, cells), inner in own.parts:
        data, some = ({"inner": None}, {}) if inner is None else _inner(inner)
        if kind != "phase":
            data |= {"kind": kind, "block": list(block), "until": until, "scales": list(scales)}
            return data | {"lower_bound": own.lower_bound, "cells": cells}, some
        shares.append(data | {"begins": begins})
        arrays |= {f"stretch_{k}_{name}": array for name, array in some.items()}
    return {"lower_bound": own.lower_bound, "shares": shares}, arrays


def _guessed_box(own: GuessedBoxCertificate) -> Encoded:
    parts = [*map(_inner, own.inner)]
    arrays = {
        f"part_{k}_{name}": a for k, (_, some) in enumerate(parts) for name, a in some.items()
    }
    return own._asdict() | {"inner": [data for data, _ in parts]}, arrays


def _inner(inner: Certificate) -> Encoded:
    """A ladder's comes with its value function, which is not the solution's."""
    data, arrays = encoded(inner)
    if not isinstance(inner, LadderCertificate):
        return {"inner": data}, arrays
    basis, coefficients = encode_value(inner.value), inner.value.coefficients
    return {"inner": data, "basis": basis}, {"coefficients": coefficients}


def _splines(own: SplinesCertificate) -> Encoded:
    layers, arrays = encoded_layers(own.layers)
    return own._asdict() | layers, arrays


def encoded_layers(layers: Sequence[Subsolution]) -> Encoded:
    data, arrays = [], dict[str, np.ndarray]()
    for k, (spline, fineness, pace, excess) in enumerate(layers):
        axes = [{"kind": axis.kind, "degree": axis.degree} for axis in spline.axes]
        numbers = {"variables": spline.variables, "pace": pace, "excess": excess}
        data.append({"axes": axes} | numbers | fineness._asdict())
        arrays |= {f"knots_{k}_{j}": axis.breaks for j, axis in enumerate(spline.axes)}
        arrays[f"spline_{k}"] = spline.coefficients
    return {"layers": data}, arrays


def _durations(own: DurationsCertificate) -> Encoded:
    arrays = {
        f"{name}_{cover.first}": array
        for cover in own.covers
        for name, array in zip(("splits", "prices"), cover[1:3], strict=True)
    }
    data: dict[str, Any] = {
        "lower_bound": own.lower_bound,
        "horizon": own.horizon,
        "stretch_count": own.phase_count,
    }
    data["joints"] = [cover.price for cover in own.covers]
    return data | {"covers": [cover.first for cover in own.covers]}, arrays


_KINDS: dict[type, tuple[str, Any]] = {
    LadderCertificate: ("band", _ladder),
    TubeCertificate: ("tube", _tube),
    SquaresCertificate: ("squares", _squares),
    MeshCertificate: ("mesh", _mesh),
    FrontCertificate: ("front", _front),
    LinearCertificate: ("linear", _linear),
    LinearCostCertificate: ("linear-cost", _linear),
    SplinesCertificate: ("splines", _splines),
    InertiaCertificate: ("inertia", lambda own: (own._asdict(), {})),
    TrackCertificate: ("track", _track),
    RelaxationCertificate: ("sum", _relaxation),
    GuessedBoxCertificate: ("guessed-box", _guessed_box),
    DurationsCertificate: ("durations", _durations),
}
