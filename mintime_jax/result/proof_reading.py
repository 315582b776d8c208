"""A certificate of any release, from its JSON and its arrays. Its checker trusts none of it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..arithmetic.polynomial import Monomial
from ..certify.certificate import Certificate
from ..certify.corridors.tree import Op, Step
from ..certify.durations.proof import Cover, DurationsCertificate
from ..certify.front.proof import FrontCertificate, Pass
from ..certify.guessed_box import Face, GuessedBoxCertificate
from ..certify.ladder.proof import LadderCertificate
from ..certify.linear import margin
from ..certify.linear.cost import LinearCostCertificate
from ..certify.linear.proof import LinearCertificate
from ..certify.mesh.proof import MeshCertificate
from ..certify.relaxation import Part, RelaxationCertificate
from ..certify.splines.cover import Fineness
from ..certify.splines.proof import SplinesCertificate, Subsolution
from ..certify.squares.barrier import BarrierFunction, Squares
from ..certify.squares.proof import SquaresCertificate
from ..certify.track.inertia import InertiaCertificate
from ..certify.track.proof import TrackCertificate
from ..certify.tube.proof import TubeCertificate
from ..model.relaxation import Relaxation
from ..value.encoding import decode_axis, decode_value
from ..value.function import ValueFunction
from ..value.spline import Spline
from .proof_writing import COSTATE_ARRAYS, MESH_ARRAYS

Data = Mapping[str, Any]
Arrays = Mapping[str, np.ndarray]


def under(prefix: str, arrays: Arrays) -> Arrays:
    return {k.removeprefix(prefix): array for k, array in arrays.items() if k.startswith(prefix)}


def decoded(data: Data, arrays: Arrays, value: ValueFunction | None = None) -> Certificate:
    """`value` is the solution's, which a ladder's certificate is about."""
    match kind := data.get("kind", "band"):  # version 1 had no other
        case "band" if value is not None:
            numbers = {name: float(number) for name, number in data.items() if name != "kind"}
            return LadderCertificate(value, **numbers)
        case "direct" | "block" | "core" | "momenta" | "time" | "compact" | "mayer" | "table":
            relaxation = Relaxation(
                kind,
                block=tuple(map(int, data.get("block", ()))),
                until=float(data.get("until", 0)),
                scales=tuple(map(float, data.get("scales", ()))),
                cells=int(data.get("cells", 0)),
            )
            inner = data["inner"] and _inner(data, arrays, value)
            claim = float(data["lower_bound"]) if "lower_bound" in data else inner.lower_bound
            return RelaxationCertificate(claim, (Part(relaxation, inner),))
        case "sum":
            parts = (
                Part(
                    Relaxation("phase", k, float(own["begins"])),
                    own["inner"] and _inner(own, under(f"stretch_{k}_", arrays), value),
                )
                for k, own in enumerate(data["shares"])
            )
            return RelaxationCertificate(float(data["lower_bound"]), tuple(parts))
        case "guessed-box":
            return GuessedBoxCertificate(
                float(data["lower_bound"]),
                float(data["horizon"]),
                tuple(Face(int(side), int(i), float(at)) for side, i, at in data["faces"]),
                tuple(
                    _inner(own, under(f"part_{k}_", arrays), value)
                    for k, own in enumerate(data["inner"])
                ),
            )
    if kind not in _PLAIN:
        raise ValueError(f"no proof is of kind {kind!r}")
    return _PLAIN[kind](data, arrays)


def _inner(data: Data, arrays: Arrays, value: ValueFunction | None) -> Certificate:
    if "basis" in data:
        states = len(data["basis"]["axes"]) - 1
        value = decode_value(data["basis"], arrays["coefficients"].astype(float), states)
    return decoded(data["inner"], arrays, value)


def tube_of(data: Data, arrays: Arrays) -> TubeCertificate:
    table, duals = arrays["steps"].astype(int), arrays["duals"].astype(np.float32)
    parts = np.split(duals.ravel(), np.cumsum(table[:-1, 4]))
    rows = zip(table.tolist(), arrays["values"].tolist(), parts, strict=True)
    return TubeCertificate(
        float(data["lower_bound"]),
        float(data["horizon"]),
        float(data["tube_horizon"]),
        int(data["slabs"]),
        int(data["degree"]),
        tuple(Step(Op(r[0]), r[1], r[2], r[3], float(value), dual) for r, value, dual in rows),
        _track(data["track"], arrays) if data.get("track") else None,
        bool(data.get("is_simplified")),
        int(data.get("stretches", 0)),
    )


def _squares(data: Data, arrays: Arrays) -> SquaresCertificate:
    def monomials(rows: list[Any]) -> tuple[Monomial, ...]:
        return tuple(tuple(sorted(map(int, row))) for row in rows)

    def step(op: Op, knot: Any, state: Any, side: Any, value: Any) -> Step:
        return Step(op, int(knot), int(state), int(side), float(value))

    def claim(own: Data) -> Step:
        flow, stop = (
            tuple(Squares(int(k), monomials(m), arrays[name].astype(float)) for k, m, name in rows)
            for rows in (own["flow"], own["stop"])
        )
        times, values = np.array(own["times"], float), arrays[own["values"]].astype(float)
        costate = BarrierFunction(
            times, int(own["first"]), monomials(own["monomials"]), values, flow, stop
        )
        return step(Op.BOUND, *own["bound"])._replace(dual=costate)

    def branch(own: Data) -> Iterator[Step]:
        for one in own["claims"]:
            yield from (claim(one), Step(Op.PROPAGATE))
        yield step(Op.SPLIT, *own["split"]) if own["split"] else Step(Op.LEAF)
        for child in own["children"]:
            yield from (Step(Op.PROPAGATE), *branch(child))

    lower_bound, horizon, longer = (float(data[name]) for name in SquaresCertificate._fields[:3])
    tube = tube_of(data["tube"], arrays) if data["tube"] else None
    return SquaresCertificate(lower_bound, horizon, longer, tube, tuple(branch(data["tree"])))


def _mesh(data: Data, arrays: Arrays) -> MeshCertificate:
    points, triangles, times, paces = (arrays[name] for name in MESH_ARRAYS)
    shapes = (len(times), 2), (len(triangles), 3), (len(times),), (len(paces),)
    if (points.shape, triangles.shape, times.shape, paces.shape) != shapes:
        raise ValueError("the mesh's arrays do not match")
    first, second = map(int, data["axes"])
    return MeshCertificate(
        **{name: float(data[name]) for name in ("lower_bound", "horizon", "level", "lag")},
        axes=(first, second),
        points=points.astype(float),
        triangles=triangles.astype(np.int64, casting="safe"),
        times=times.astype(float),
        paces=paces.astype(float),
    )


def _front(data: Data, arrays: Arrays) -> FrontCertificate:
    passes = (
        Pass(
            float(one["horizon"]),
            float(one["width"]),
            float(one["height"]),
            int(one["directions"]),
            int(one["pieces"]),
            int(one["steps"]),
            tuple(tuple(map(float, line)) for line in one["cuts"]),
        )
        for one in data["passes"]
    )
    return FrontCertificate(float(data["lower_bound"]), tuple(passes))


def _linear(data: Data, arrays: Arrays) -> LinearCertificate:
    costates = (
        margin.Costate(
            float(horizon), *(arrays[f"{name}_{k}"].astype(float) for name in COSTATE_ARRAYS)
        )
        for k, horizon in enumerate(data["horizons"])
    )
    return LinearCertificate(float(data["lower_bound"]), tuple(costates))


def _linear_cost(data: Data, arrays: Arrays) -> LinearCostCertificate:
    lower_bound, costates = _linear(data, arrays)
    return LinearCostCertificate(lower_bound, float(data["budget"]), costates)


def _track(data: Data, arrays: Arrays) -> TrackCertificate:
    rounds = tuple(arrays[f"knots_{k}"].astype(float) for k in range(data["rounds"]))
    state, sign = int(data["state"]), int(data["sign"])
    return TrackCertificate(float(data["lower_bound"]), state, sign, rounds)


def _splines(data: Data, arrays: Arrays) -> SplinesCertificate:
    return SplinesCertificate(
        float(data["lower_bound"]), float(data["horizon"]), layers_of(data, arrays)
    )


def layers_of(data: Data, arrays: Arrays) -> tuple[Subsolution, ...]:
    layers = []
    for k, own in enumerate(data["layers"]):
        axes = tuple(
            decode_axis(axis | {"breaks": arrays[f"knots_{k}_{j}"]})
            for j, axis in enumerate(own["axes"])
        )
        spline = Spline(
            axes, arrays[f"spline_{k}"].astype(float), tuple(map(int, own["variables"]))
        )
        if spline.coefficients.shape != tuple(axis.size for axis in axes) or len(axes) != len(
            spline.variables
        ):
            raise ValueError("a spline's coefficients do not match its knots")
        fineness = Fineness(int(own["pieces"]), int(own["arcs"]))
        layers.append(Subsolution(spline, fineness, float(own["pace"]), float(own["excess"])))
    return tuple(layers)


def _inertia(data: Data, arrays: Arrays) -> InertiaCertificate:
    return InertiaCertificate(float(data["lower_bound"]), int(data["state"]), int(data["sign"]))


def _durations(data: Data, arrays: Arrays) -> DurationsCertificate:
    covers = tuple(
        Cover(
            int(k),
            arrays[f"splits_{k}"].astype(int).reshape(-1, 2),
            np.atleast_3d(arrays[f"prices_{k}"].astype(float)),
            tuple(map(float, price)),
        )
        for k, price in zip(
            data["covers"], data.get("joints", [()] * len(data["covers"])), strict=True
        )
    )
    lower_bound, horizon = float(data["lower_bound"]), float(data["horizon"])
    return DurationsCertificate(lower_bound, horizon, int(data["stretch_count"]), covers)


_PLAIN: dict[str, Any] = {
    "tube": tube_of,
    "joined": tube_of,
    "squares": _squares,
    "mesh": _mesh,
    "front": _front,
    "linear": _linear,
    "linear-cost": _linear_cost,
    "track": _track,
    "inertia": _inertia,
    "splines": _splines,
    "durations": _durations,
}
