"""The strategy that proves a path for which the bracket's own brief attempt was too short."""

from ..loop.findings import Findings
from ..loop.state import SolverState
from ..loop.strategy import Offer, Priority, Strategy
from ..loop.task import Task
from ..simulation.attempts import THOROUGH, needs_more_budget
from ..simulation.whole import proved

_EFFORT = 10.0


class Thorough(Strategy[float]):
    """Its state is the time of the last path that it tried."""

    # It is no method, but the checker of that name.
    method, takes_links, takes_extras = "path", True, True

    def begin(self, task: Task) -> float:
        return -1.0

    def offer(self, state: float, solver: SolverState) -> Offer | None:
        path = solver.bracket.path
        if path is None or not needs_more_budget(path) or path.time == state:
            return None
        return Offer(_EFFORT, Priority.PROMISING, is_owed=True)  # by its rank, after the refinement

    def step(self, state: float, solver: SolverState) -> tuple[Findings, float]:
        task, path = solver.task, solver.bracket.path
        assert path is not None
        clock = task.clock if solver.is_met else task.clock.share(0.5)
        verdict = proved(task.model, path, THOROUGH, clock)
        return Findings(_EFFORT, "proof", verdict=verdict), path.time
