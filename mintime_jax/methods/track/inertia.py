"""The strategy that bounds a mechanism by the joint that is slowest to gather its speed."""

from ...certify.track.inertia import InertiaCertificate, balance_of, ramps_of
from ...errors import UnsupportedError
from ...loop.findings import Findings
from ...loop.state import SolverState
from ...loop.strategy import Offer, Priority, Strategy
from ...loop.task import Task
from ...model.domain import way_of
from ...model.links import whole_states
from .settings import SETTINGS

Joints = tuple[tuple[int, int], ...]  # the positions that are still to be tried, and their signs

_EFFORT = 1.0
_RIVAL = 0.8  # of the longest time that a speed limit gives


class Inertia(Strategy[Joints]):
    method = "track"

    def applies(self, task: Task) -> bool:
        is_wanted = task.options.certifier == "taylor" and task.options.degree is None
        return is_wanted and not task.model.may_start_late

    def begin(self, task: Task) -> Joints:
        model, times = task.model, {}
        for i in range(0 if model.is_large else model.size):
            for sign in (1, -1) if (balance := balance_of(model, i)) else ():
                first, last = way_of(model, i, sign)
                limit = balance and max(sign * whole_states(model)[:, balance.speeds[0]])
                times[i, sign] = (last - first) / limit if limit else 0.0
        least = _RIVAL * max(times.values(), default=0)
        return tuple(joint for joint, time in times.items() if time > max(least, 0))

    def offer(self, state: Joints, solver: SolverState) -> Offer | None:
        is_due = state and solver.bracket.path is not None
        return Offer(_EFFORT, Priority.PROMISING) if is_due else None

    def step(self, state: Joints, solver: SolverState) -> tuple[Findings, Joints]:
        try:
            bound = (1 - SETTINGS.spare) * ramps_of(solver.task.memory, *state[0]).lower_bound
        except UnsupportedError:
            bound = 0.0
        if not bound > solver.bracket.lower_bound:
            return Findings(_EFFORT), state[1:]
        proof = InertiaCertificate(bound, *state[0])
        return Findings(_EFFORT, "proof", certificate=proof), state[1:]
