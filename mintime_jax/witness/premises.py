"""What each kind of certificate takes in place of the problem. The checkers have it at hand."""

import functools
from collections.abc import Iterator

import numpy as np

from ..certify.certificate import Certificate
from ..certify.chosen_reach import whole_reach
from ..certify.corridors.corridor import Corridor
from ..certify.corridors.proof import leaves_of
from ..certify.durations.proof import DurationsCertificate
from ..certify.durations.span import span_of
from ..certify.front.proof import FrontCertificate
from ..certify.guessed_box import GuessedBoxCertificate, boxed, corners
from ..certify.ladder.proof import LadderCertificate
from ..certify.linear.cost import LinearCostCertificate, cost_reach, costed_part
from ..certify.linear.proof import LinearCertificate
from ..certify.linear.states import linear_reach
from ..certify.memory import Memory
from ..certify.mesh.proof import MeshCertificate
from ..certify.relaxation import RelaxationCertificate, Relaxed, relaxed
from ..certify.splines.proof import Scope, SplinesCertificate
from ..certify.squares.proof import SquaresCertificate
from ..certify.track.inertia import InertiaCertificate, ramps_of
from ..certify.track.proof import TrackCertificate, cells_of
from ..certify.tube.proof import TubeCertificate, shortened, simplified_on
from ..model.domain import Boxes
from ..model.model import Model
from ..model.relaxation import Relaxation, is_late
from ..runtime.clock import Clock
from .boxes import Corridors, TheGuessedBox, TheRamps, TheReach, TrackCells
from .costs import TheConvexCost
from .formulas import MultipliedOut, PolynomialModel
from .paths import Path
from .relaxations import TheCore, TheRelaxation, in_time, seen_as
from .splines import TheSpline
from .stand_in import StandIn, Through

_IN_TIME = 1e-3  # relative; a path that arrives exactly may take a little longer

Premise = tuple[int, StandIn]  # and the phase whose paths it must hold


def premises(memory: Memory, certificate: Certificate, clock: Clock) -> Iterator[Premise]:
    model = memory.model
    match certificate:
        case RelaxationCertificate(_, parts):
            for relaxation, inner in parts:
                if inner is None:
                    continue
                smaller, is_phase = relaxed(memory, relaxation), relaxation.kind == "phase"
                found: list[Premise] = []
                if smaller.inputs is not None:
                    found.append((0, TheRelaxation(model, smaller, relaxation.until or np.inf)))
                for k, held in premises(smaller.memory, inner, clock):
                    k = relaxation.phase if is_phase else k
                    view = functools.partial(_relaxed_path, model, relaxation, smaller, k)
                    found.append((k, Through(held, view)))
                if relaxation.kind == "table":  # it is known only on the reach
                    known = whole_reach(memory, relaxation.until)
                    view = functools.partial(_while_in, model, known.arriving)
                    found = [
                        (0, TheReach(model, known)),
                        *((k, Through(s, view)) for k, s in found),
                    ]
                yield from found
        case GuessedBoxCertificate(bound, horizon, faces, inners):
            yield 0, (box := TheGuessedBox(model, corners(model, faces), bound))
            for k, own in enumerate(boxed(memory, faces, horizon)):
                view = functools.partial(box.inside, may_arrive=k == len(faces))
                yield from ((0, Through(held, view)) for _, held in premises(own, inners[k], clock))
        case DurationsCertificate(_, horizon, _, covers):
            for cover in covers:
                span = span_of(memory, cover.first, cover.multipliers.shape[1] - 1, horizon)
                cores = zip(span.phases, span.rates, span.controls, strict=True)
                for k, (phase, rates, controls) in enumerate(cores, cover.first):
                    yield k, TheCore(phase, span.is_followed, rates, controls)
        case SplinesCertificate(_, horizon, layers):
            if not model.linked:
                yield 0, TheReach(model, whole_reach(memory, horizon))
            for k, (phase, layer) in enumerate(zip(model.phases, layers, strict=True)):
                yield k, TheSpline(phase, layer, Scope(horizon).domain(memory, k, clock))
        case TubeCertificate(phase_count=count) if count:
            yield from _of_linked(memory, certificate, clock)
        case _:
            yield from ((0, stand_in) for stand_in in stand_ins(memory, certificate, clock))


def stand_ins(memory: Memory, certificate: Certificate, clock: Clock) -> Iterator[StandIn]:
    """Of one for a problem without linked phases."""
    model = memory.model
    match certificate:
        case LadderCertificate(tube_horizon=horizon) | MeshCertificate(horizon=horizon):
            yield TheReach(model, whole_reach(memory, horizon))
        case FrontCertificate(_, passes):
            yield TheReach(model, whole_reach(memory, passes[0].horizon))
        case LinearCertificate(_, costates):
            for horizon in {costate.horizon for costate in costates}:
                yield TheReach(model, linear_reach(memory, horizon))
        case LinearCostCertificate(_, budget, costates):
            plain, cheap = model.in_time or model, functools.partial(_if_cheap, model, budget)
            timely = functools.partial(in_time, model)
            yield Through(TheConvexCost(plain, costed_part(memory).linear), timely)
            for horizon in {costate.horizon for costate in costates}:
                yield Through(TheReach(plain, cost_reach(memory, horizon, budget)), cheap)
        case InertiaCertificate(_, state, sign):
            yield TheRamps(ramps_of(memory, state, sign), sign)
        case TrackCertificate(_, state, sign, rounds):
            if (cells := cells_of(memory, state, sign, rounds)) is not None:
                yield TrackCells(model, state, sign, cells, is_swept=len(rounds) > 1)
        case TubeCertificate(_, horizon, longer, track=track, is_simplified=is_simplified):
            yield TheReach(model, whole_reach(memory, longer))
            if is_simplified:
                yield MultipliedOut(model, shortened(memory, longer), simplified_on(memory, longer))
            yield from stand_ins(memory, track, clock) if track else ()
            yield Corridors(horizon, functools.partial(_corridors, memory, certificate, clock))
        case SquaresCertificate(_, horizon, longer, tube):
            yield TheReach(model, whole_reach(memory, longer))
            yield from stand_ins(memory, tube, clock) if tube else ()
            if leaves := leaves_of(memory, certificate, clock):
                own = leaves[0].contractor
                yield from [PolynomialModel(own.lifted)] if "lifted" in vars(own) else ()
                yield Corridors(horizon, [leaf.corridors[0] for leaf in leaves].copy)


def _relaxed_path(
    model: Model, relaxation: Relaxation, smaller: Relaxed, k: int, path: Path
) -> Path | None:
    phase, own = model.phases[k], smaller.memory.model
    if relaxation.kind == "phase":
        return path.since(relaxation.begins if is_late(model, k) else path.times[0])
    if relaxation.kind == "direct":  # only the first phase is seen
        return path._replace(arrives=False)
    # A compact problem has only the starts, and the time, of the paths that are cheap enough.
    cost = path.times[-1] + phase.terminal_values(path.points[:, -1:])[0]
    is_cheap = path.arrives and cost * (1 + _IN_TIME) <= (relaxation.until or np.inf)
    if relaxation.kind == "mayer":  # only its first phase is seen, as far as the cost allows
        if not (
            is_early := path.times * (1 + _IN_TIME) <= relaxation.until - cost + path.times[-1]
        ).any():
            return None
        path = Path(path.points[:, is_early], path.error, arrives=False)
    if relaxation.kind == "compact" and not is_cheap:
        if not own.has_one_start or model.in_time is not None:
            return None
        path = path._replace(arrives=False)
    return seen_as(phase, smaller, path)


def _while_in(model: Model, boxes: Boxes, path: Path) -> Path | None:
    (lower, upper), points = boxes.hull(), path.wrapped(model)[: 1 + model.size].T
    stays = np.logical_and.accumulate(np.all((lower <= points) & (points <= upper), axis=1))
    part = path._replace(points=path.points[:, stays], arrives=path.arrives and bool(stays.all()))
    return part if stays.any() else None


def _if_cheap(model: Model, budget: float, path: Path) -> Path | None:
    """In time; and only as far as the budget lasts, if nothing else bounds the controls."""
    if not model.system.controls.is_bounded and not (is_cheap := path.times <= budget).all():
        path = path._replace(points=path.points[:, is_cheap], arrives=False)
    return in_time(model, path)


def _corridors(memory: Memory, tree: TubeCertificate, clock: Clock) -> list[Corridor] | None:
    leaves = leaves_of(memory, tree, clock)
    return None if leaves is None else [leaf.corridors[0] for leaf in leaves]


def _of_linked(memory: Memory, certificate: TubeCertificate, clock: Clock) -> Iterator[Premise]:
    nodes, horizon = leaves_of(memory, certificate, clock), certificate.horizon
    for k, phase in enumerate(nodes[0].contractor.phases if nodes else ()):
        own = phase.model
        # A later phase starts only where a path that is in time can, and counts its turns on.
        view = functools.partial(_as_autonomous, own, horizon if k else np.inf)
        yield k, Through(TheReach(own, whole_reach(phase.memory, horizon)), view)
        leaves = [node.corridors[k] for node in nodes or ()]
        corridors = Corridors(horizon, leaves.copy, np.r_[True, (own.periods == 0) | (k == 0)])
        yield k, Through(corridors, functools.partial(_as_autonomous, own, horizon))


def _as_autonomous(autonomous: Model, horizon: float, path: Path) -> Path | None:
    """From time 0, and with the time as one more state if that model has it."""
    if not path.whole_time * (1 + _IN_TIME) <= horizon:
        return None
    if autonomous.size > (size := len(path.error)):
        points = np.insert(path.points, 1 + size, path.times, axis=0)
        path = path._replace(points=points, error=np.r_[path.error, 1e-9 * path.times[-1]])
    return path.since(path.times[0])
