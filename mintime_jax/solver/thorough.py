"""The strategy that proves a path for which the bracket's own brief attempt was too short."""

from ..certify.path.proof import THOROUGH, needs_more_budget, proved
from ..loop.strategy import Findings, Priority, Standing, Strategy
from ..loop.task import Task
from ..runtime.devices import any_process

_EFFORT = 5.0


class Thorough(Strategy[float]):
    """Its state is the time of the last path that it tried."""

    name = "thorough"
    handicap = 10.0  # the path may yet be bettered

    def begin(self, task: Task) -> float:
        return -1.0

    def priority(self, state: float, standing: Standing) -> Priority:
        path = standing.bracket.path
        if path is None or not needs_more_budget(path) or path.time == state:
            return Priority.NONE
        return Priority.FIRST if standing.is_met else Priority.SHARED

    def step(self, state: float, standing: Standing) -> tuple[Findings, float]:
        task, path = standing.task, standing.bracket.path
        assert path is not None
        verdict = proved(task.model, path, THOROUGH, task.clock)
        if any_process(needs_more_budget(verdict)):  # time may have run out in one alone
            verdict = path
        return Findings(_EFFORT, "proof", verdict=verdict), path.time
