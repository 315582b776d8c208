"""The linear method's strategy for a problem with several stretches, or with cyclic states."""

import dataclasses
import itertools

import numpy as np

from ...certify.stretches.linear import DurationsCertificate
from ...certify.stretches.span import may_begin, may_go_on, span_of
from ...errors import UnsupportedError
from ...loop.findings import Findings
from ...loop.standing import Standing
from ...loop.strategy import Offer, Strategy
from ...loop.task import Task
from ...model.model import Model
from .durations import Durations
from .settings import SETTINGS


@dataclasses.dataclass(frozen=True)
class Searches:
    spans: tuple[Durations, ...] = ()
    horizon: float = 0.0
    is_spent: bool = False
    told: float = 0.0  # the effort at its last certificate, whose check goes through all its boxes
    effort: float = 0.0


class JoinedLinear(Strategy[Searches]):
    method = "linear"

    def applies(self, task: Task) -> bool:
        return task.options.certifier == "taylor" and any(map(may_begin, task.model.stretches))

    def begin(self, task: Task) -> Searches:
        return Searches()

    def offer(self, state: Searches, standing: Standing) -> Offer | None:
        has_aim = standing.bracket.path is not None or standing.task.model.horizon < np.inf
        if not has_aim or (state.is_spent and state.horizon >= _horizon(standing)):
            return None
        return Offer(
            SETTINGS.effort_per_wave,
            SETTINGS.joined_gain * (state.effort < SETTINGS.hopeful_effort),
        )

    def step(self, state: Searches, standing: Standing) -> tuple[Findings, Searches]:
        model, gap = standing.task.model, standing.task.options.gap
        if state.horizon < _horizon(standing):
            state = _begun(standing)
        aim = standing.goal * (1 + 1e-6) if standing.bracket.path else state.horizon
        total, count = sum(span.bound for span in state.spans), 0
        for span in sorted(state.spans, key=lambda span: span.bound - span.enough):
            settled = (
                (1 - SETTINGS.span_gap * gap) * span.enough
                if span.enough < state.horizon
                else np.inf
            )
            if count := span.deepen(min(aim - total + span.bound, settled)):
                break
        effort = (
            1e-3 + count * SETTINGS.seconds_per_corner * (8 + 2 ** len(span.span.stretches))
            if count
            else 1e-3
        )
        state = dataclasses.replace(state, effort=state.effort + effort, is_spent=count == 0)
        bound = min(sum(span.bound for span in state.spans) * (1 - 1e-7), state.horizon)
        is_last = bound >= standing.goal if standing.bracket.path else bound >= state.horizon
        is_last |= standing.task.clock.expired()
        is_due = is_last or state.is_spent or state.effort > SETTINGS.between_tellings * state.told
        if not (bound > standing.bracket.lower_bound and is_due):
            return Findings(effort, outlook=bound), state
        covers = tuple(span.cover for span in state.spans)
        certificate = DurationsCertificate(bound, state.horizon, len(model.stretches), covers)
        return Findings(effort, "proof", None, certificate, outlook=bound), dataclasses.replace(
            state, told=state.effort
        )


def _horizon(standing: Standing) -> float:
    return min(standing.bracket.upper_bound, standing.task.model.horizon)


def _begun(standing: Standing) -> Searches:
    model, path, horizon = standing.task.model, standing.bracket.path, _horizon(standing)
    windows = np.tile([model.survey.lower, model.survey.upper], (1 + len(model.stretches), 1, 1))
    if path is not None:
        ends = np.array([path.trajectory.xs[0], *(part.trajectory.xs[-1] for part in path.parts)])
        room = SETTINGS.window * np.maximum(np.ptp(path.trajectory.xs, axis=0), model.survey.size)
        windows = np.stack([ends - room, ends + room], axis=1)
    spans, pending = [], _spans(model)
    while pending:
        first, count = pending.pop(0)
        try:
            span = span_of(model, first, count, horizon)
            spans.append(Durations(first, span, windows[first : first + count + 1]))
        except UnsupportedError:  # a part of it may do, and so may the other strategies
            pending[:0] = _parted(model, first, count)
    return Searches(tuple(span for span in spans if span.pricer.is_used.any()), horizon)


def _parted(model: Model, first: int, count: int) -> list[tuple[int, int]]:
    """Its runs of linear stretches, unless it is one."""
    runs = itertools.groupby(range(first, first + count), lambda k: model.stretches[k].flow is None)
    linear = [[*run] for is_bent, run in runs if not is_bent]
    return [(run[0], len(run)) for run in linear if len(run) < count]


def _spans(model: Model) -> list[tuple[int, int]]:
    """The first stretch of each, and how many it has. The work grows tenfold with each."""
    spans: list[tuple[int, int]] = []
    is_few = len(model.stretches) <= SETTINGS.most_joined
    for k, stretch in enumerate(model.stretches):
        first, count = spans[-1] if spans else (-1, 0)
        most = SETTINGS.most_joined if is_few else SETTINGS.joined_of_many[first > 0]
        if may_begin(stretch):
            is_joined = first + count == k and count < most and may_go_on(model.stretches[k - 1])
            spans[len(spans) - is_joined :] = [(first, count + 1) if is_joined else (k, 1)]
    return spans
