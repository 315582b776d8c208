"""The linear method's strategy for a problem with several phases, or with cyclic states."""

import contextlib
import dataclasses
import itertools

import numpy as np

from ...certify.durations.proof import DurationsCertificate, prices_of
from ...certify.durations.span import may_begin, may_go_on, span_of
from ...errors import UnsupportedError
from ...loop.findings import Findings, WarmStart
from ...loop.state import SolverState
from ...loop.strategy import Offer, Priority, Strategy
from ...loop.task import Task
from ...model.links import handed_on
from ...model.model import Model
from .durations import Durations
from .multipliers import MultiplierFit
from .settings import SETTINGS


@dataclasses.dataclass(frozen=True)
class Searches:
    spans: tuple[Durations, ...] = ()
    horizon: float = 0.0
    is_spent: bool = False
    told: float = 0.0  # the effort at its last certificate, whose check goes through all its boxes
    effort: float = 0.0
    is_priced: bool = True  # or else prices have left a gap of duality, and longer spans are tried
    led: float = np.inf  # the time of its last warm start


class MultiPhaseLinear(Strategy[Searches]):
    method, takes_links = "linear", True

    def applies(self, task: Task) -> bool:
        return task.options.certifier == "taylor" and any(map(may_begin, task.model.linked))

    def begin(self, task: Task) -> Searches:
        return Searches()

    def offer(self, state: Searches, solver: SolverState) -> Offer | None:
        if not solver.has_aim or (state.is_spent and not _is_outdated(state, solver)):
            return None
        return Offer(
            SETTINGS.effort_per_wave, Priority.expecting(state.effort < SETTINGS.hopeful_effort)
        )

    def step(self, state: Searches, solver: SolverState) -> tuple[Findings, Searches]:
        model, gap = solver.task.model, solver.task.options.gap
        if _is_outdated(state, solver):
            state = _begun(
                solver, is_priced=state.is_priced and not (state.is_spent and solver.bracket.path)
            )
        aim = solver.goal * (1 + 1e-6) if solver.bracket.path else state.horizon
        total, count, effort = sum(span.bound for span in state.spans), 0, 1e-3
        for span in sorted(
            state.spans,
            key=lambda span: span.effort / max(min(span.enough - span.bound, state.horizon), 1e-99),
        ):
            settled = span.enough - SETTINGS.span_gap * gap * min(
                span.likely.sum(), state.horizon / len(state.spans)
            )
            if count := span.deepen(min(aim - total + span.bound, settled)):
                corners = 2 ** len(span.span.phases)
                effort += count * SETTINGS.seconds_per_corner * (8 + corners)
                break
        state = dataclasses.replace(state, effort=state.effort + effort, is_spent=count == 0)
        bound = min(sum(span.bound for span in state.spans) * (1 - 1e-7), state.horizon)
        if (warm_start := _warm_start(state, solver)) is not None:
            state = dataclasses.replace(state, led=state.spans[0].enough)
        is_last = bound >= solver.goal if solver.bracket.path else bound >= state.horizon
        is_last |= solver.task.clock.expired()
        is_due = is_last or state.is_spent or state.effort > SETTINGS.between_tellings * state.told
        if not (bound > solver.bracket.lower_bound and is_due):
            return Findings(effort, warm_start=warm_start, outlook=bound), state
        covers = tuple(span.cover for span in state.spans)
        certificate = DurationsCertificate(bound, state.horizon, len(model.linked), covers)
        found = Findings(effort, "proof", None, certificate, warm_start, outlook=bound)
        return found, dataclasses.replace(state, told=state.effort)


def _warm_start(state: Searches, solver: SolverState) -> WarmStart | None:
    """With the durations fixed, a linear problem is convex. So these show the fastest route."""
    if [len(span.likely) for span in state.spans] != [len(solver.task.model.linked)]:
        return None
    (span,) = state.spans
    is_near = state.is_spent or span.bound > SETTINGS.leading * span.enough
    is_new = span.enough < min(SETTINGS.leading * state.led, solver.goal)
    return WarmStart(durations=span.likely) if is_near and is_new else None


def _is_outdated(state: Searches, solver: SolverState) -> bool:
    """Its horizon is too short, or its prices are spent, or those of a slower path."""
    is_faster = _horizon(solver) < (1 - solver.task.options.gap / 4) * state.horizon
    has_prices = any(own.fit.is_priced for own in state.spans)
    return state.horizon < _horizon(solver) or (has_prices and (is_faster or state.is_spent))


def _horizon(solver: SolverState) -> float:
    return min(solver.bracket.upper_bound, solver.task.model.horizon)


def _begun(solver: SolverState, *, is_priced: bool) -> Searches:
    model, path, horizon = solver.task.model, solver.bracket.path, _horizon(solver)
    windows = np.tile([model.survey.lower, model.survey.upper], (1 + len(model.linked), 1, 1))
    if path is not None:
        ends = np.array([path.trajectory.xs[0], *(part.trajectory.xs[-1] for part in path.parts)])
        room = SETTINGS.window * np.maximum(np.ptp(path.trajectory.xs, axis=0), model.survey.size)
        windows = np.stack([ends - room, ends + room], axis=1)
    spans, pending = [], _spans(model, is_priced=is_priced)
    while pending:
        first, count = pending.pop(0)
        try:
            span = span_of(solver.task.memory, first, count, horizon)
            spans.append(Durations(first, span, windows[first : first + count + 1]))
        except UnsupportedError:  # a part of it may do, and so may the other strategies
            pending[:0] = _parted(model, first, count)
    spans = [span for span in spans if span.fit.is_used.any()]
    if is_priced and len(spans) > 1:
        with contextlib.suppress(UnsupportedError), np.errstate(all="ignore"):
            spans = _priced(solver, spans, windows)
    return Searches(tuple(spans), horizon, is_priced=is_priced)


def _priced(solver: SolverState, spans: list[Durations], windows: np.ndarray) -> list[Durations]:
    """The price on the state between two spans is the best path's costate there."""
    memory, model, horizon = solver.task.memory, solver.task.model, _horizon(solver)
    phases, path = model.linked, solver.bracket.path
    if not (path and _takes_prices(model) and sum(len(own.likely) for own in spans) == len(phases)):
        return spans
    whole = span_of(memory, 0, len(phases), horizon)
    steps = [np.ptp(leg.trajectory.ts) / whole.step for leg in path.legs]
    costates = MultiplierFit(whole, windows).costates(np.array(steps).astype(int))
    if not np.isfinite(costates).all():
        return spans
    joints = [(), *(tuple(costates[own.first].tolist()) for own in spans[1:]), ()]
    priced = []
    for own, both in zip(spans, itertools.pairwise(joints), strict=True):
        first, last = own.first, own.first + len(own.likely)
        span = span_of(memory, first, last - first, horizon, prices_of(model, *both))
        ends = np.array([path.legs[first].trajectory.xs[0], path.legs[last - 1].trajectory.xs[-1]])
        cost = sum(steps[first:last]) * whole.step + np.sum(span.prices * ends * [[1], [-1]])
        priced.append(Durations(first, span, windows[first : last + 1], cost))
    return priced


def _takes_prices(model: Model) -> bool:
    *earlier, _ = phases = model.linked
    is_plain = all(map(may_begin, phases)) and all(handed_on(own).all() for own in earlier)
    return is_plain and not model.problem.cyclic


def _parted(model: Model, first: int, count: int) -> list[tuple[int, int]]:
    """Its runs of linear phases, unless it is one."""
    runs = itertools.groupby(range(first, first + count), lambda k: model.linked[k].flow is None)
    linear = [[*run] for is_nonlinear, run in runs if not is_nonlinear]
    return [(run[0], len(run)) for run in linear if len(run) < count]


def _spans(model: Model, *, is_priced: bool) -> list[tuple[int, int]]:
    """The first phase of each, and how many it has. The work grows tenfold with each."""
    spans: list[tuple[int, int]] = []
    whole, parts = SETTINGS.most_linked, SETTINGS.linked_of_many
    if is_priced and _takes_prices(model):
        whole, parts = SETTINGS.most_unpriced, SETTINGS.priced_of_many
    for k, phase in enumerate(model.linked):
        first, count = spans[-1] if spans else (-1, 0)
        most = whole if len(model.linked) <= whole else parts[first > 0]
        if may_begin(phase):
            is_joined = first + count == k and count < most and may_go_on(model.linked[k - 1])
            spans[len(spans) - is_joined :] = [(first, count + 1) if is_joined else (k, 1)]
    return spans
