"""What to tell the user about a gap that is still open, or a path that is still missing."""

from collections.abc import Iterator, Sequence

import numpy as np

from .. import limits
from ..certify.certificate import Certificate
from ..certify.front.proof import FrontCertificate
from ..certify.linear.cost import LinearCostCertificate, costed_part
from ..certify.linear.proof import LinearCertificate
from ..certify.linear.states import linear_part
from ..certify.memory import Memory
from ..certify.mesh.proof import MeshCertificate
from ..certify.relaxation import RelaxationCertificate, relaxed
from ..certify.splines.proof import SplinesCertificate
from ..certify.track.inertia import InertiaCertificate
from ..certify.track.proof import TrackCertificate
from ..expression.calculus import variables
from ..loop.state import SolverState
from ..model.model import Model
from ..paths import miss
from ..result.records import Record, Status

_STALLED = 0.05  # of the gap: what the bound has gained in the second half of the run, at most
_SHORTEST = 10.0  # seconds; a shorter run says nothing of a longer one
_MOST_NAMES = 6
_NO_PATH_IN_TIME = (
    "Time ran out before a control that reaches the target was found. "
    "Raise `time_limit`, or pass an `initial_guess`."
)
_NO_ROOM = (
    "It stopped early, as its next step would not have ended within `time_limit`. Raise that."
)
_LEFT_OUT = {
    "time": "the costs, but for their least values",
    "core": "all but the linear core, in which each nonlinear term is one more control",
    "momenta": "all but the functions of the state that move linearly",
    "table": "the fine detail of a network, for which a table stands",
    "direct": "the sets on the way",
    "phase": "how each phase leads to the next",
}


def advice(solver: SolverState, status: Status, records: Sequence[Record]) -> list[str]:
    task, path = solver.task, solver.bracket.path
    cause = [f"Cause: {solver.obstacle}."] * bool(solver.obstacle)
    if status not in (Status.GAP_OPEN, Status.TIME_LIMIT, Status.NO_TRAJECTORY):
        return [status.message, *cause]
    if path is None and (equality := miss.unkept_equality(task.model, solver.attempt)):
        return ["No control that reaches the target was found.", equality]
    if task.options.methods and status is not Status.TIME_LIMIT:
        found = "no control that reaches the target" if path is None else "no closer bound"
        return [f"With methods={task.options.methods}, {found} was found.", *_limit(solver)]
    first = status.message
    if status is Status.TIME_LIMIT:
        first = _NO_ROOM if task.clock.remaining else first if path else _NO_PATH_IN_TIME
    is_rising = status is Status.TIME_LIMIT and not (solver.limit or _has_stalled(solver, records))
    if path is None or cause or is_rising:
        return [first, *cause]
    first = "The bound has stalled, and more time is unlikely to close the gap."
    if task.options.degree is not None:
        first = "The gap is wider than requested. Raise `degree`, or leave it out."
    left_out = [*dict.fromkeys(_left_out(task.memory, solver.bracket.certificate))]
    reasons = [f"It leaves out {'; '.join(left_out)}."] * bool(left_out)
    reasons += [*_limit(solver), *_hints(task.memory)]
    return [
        first,
        *(reasons or ["The path may not be the best: an `initial_guess` tries another."]),
    ]


def _has_stalled(solver: SolverState, records: Sequence[Record]) -> bool:
    bracket, seconds = solver.bracket, solver.task.clock.elapsed
    since = max([seconds, *(record.seconds for record in records)]) - seconds / 2
    earlier = max((record.lower_bound for record in records if record.seconds <= since), default=0)
    gain, left = bracket.lower_bound - earlier, bracket.upper_bound - bracket.lower_bound
    return seconds >= _SHORTEST and gain <= _STALLED * left


def _limit(solver: SolverState) -> list[str]:
    return [f"Little can be proved, as {solver.limit}."] * bool(solver.limit)


def _left_out(memory: Memory, certificate: Certificate | None) -> Iterator[str]:
    model = memory.model
    plain = model.in_time or model
    match certificate:
        case RelaxationCertificate(_, parts):
            relaxation, inner = parts[0]
            if relaxation.kind == "block":
                yield f"all states but {_names(model, relaxation.block)}"
            elif relaxation.kind in _LEFT_OUT:
                yield _LEFT_OUT[relaxation.kind]
            if inner is not None and len(parts) == 1:
                smaller = relaxed(memory, relaxation).memory
                own = smaller.model.in_time or smaller.model
                if len(own.obstacles) < len(plain.obstacles):
                    yield "obstacles"
                if len(own.mixed or own.constraint) < len(plain.mixed or plain.constraint):
                    yield "rows of `constraint`"
                yield from _left_out(smaller, inner)
        case LinearCertificate() | LinearCostCertificate():
            has_cost = isinstance(certificate, LinearCostCertificate)
            if not (costed_part(memory).linear if has_cost else linear_part(memory)).is_whole:
                yield "any obstacle, and whatever is not linear" + " or convex" * has_cost
        case TrackCertificate(state=state) | InertiaCertificate(state=state):
            yield f"all but how fast {_names(model, [state])} can move"
        case MeshCertificate(axes=axes) if model.size > len(axes):
            yield f"how any state moves but {_names(model, axes)}"
        case MeshCertificate() | FrontCertificate() | SplinesCertificate():
            pass
        case _ if len(model.few_obstacles) < len(model.obstacles):
            yield f"the obstacles, as there are more than {limits.OBSTACLES_IN_FORMULAS}"


def _hints(memory: Memory) -> Iterator[str]:
    model = memory.model.in_time or memory.model
    if model.is_linear and not memory.model.has_cost and linear_part(memory).is_whole:
        yield "The target is so hard to tell from its neighbours that rounding hides the rest."
    elif model.is_large and not model.is_linear:
        yield (
            f"With more than {limits.FEW} states or controls, each nonlinear term of the dynamics "
            "counts as one more control."
            + " With a periodic state there is no such bound."
            * bool(model.system.periodic)
        )
    read = variables([factor for phase in model.phases for factor in phase.rates.factors])
    if unboxed := [i for i in np.flatnonzero(model.is_open.any(axis=0)).tolist() if 1 + i in read]:
        yield (
            f"Nonlinear terms read {_names(model, unboxed)} without a box: "
            "any true limit in `states` narrows them."
        )


def _names(model: Model, states: Sequence[int]) -> str:
    names = [model.names[0][i] if model.names[0] else f"x[{i}]" for i in states]
    more = f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)
    return ", ".join(names[:_MOST_NAMES]) + more
