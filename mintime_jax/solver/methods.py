"""Which strategies a problem gets, and in which order those go that expect to gain much."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..loop.loop import Worker
from ..loop.strategy import Strategy
from ..loop.task import Task
from ..methods.collocation.strategy import Collocation
from ..methods.front.strategy import Front
from ..methods.ladder import strategy as ladder
from ..methods.linear import cost_strategy as costed
from ..methods.linear import strategy as linear
from ..methods.linear.multiphase import MultiPhaseLinear
from ..methods.mesh.strategy import Mesh
from ..methods.shooting.polish import Polish
from ..methods.shooting.search import Search
from ..methods.splines.strategy import Splines
from ..methods.squares.strategy import Squares
from ..methods.track.inertia import Inertia
from ..methods.track.strategy import Track
from ..methods.tube.strategy import Tube
from .blocks import Blocks
from .direct import Direct
from .given import Given
from .guessed_box import GuessedBox
from .relay import Relay
from .thorough import Thorough


class Rank(NamedTuple):
    strategies: list[Strategy[Any]]  # the cheapest offer goes first
    suits: Callable[[Task], bool] = lambda task: True
    is_decisive: bool = False  # whether there is seldom work left for later ranks


def _is_a_map(task: Task) -> bool:
    return task.model.size == 2 and task.layout is not None and task.layout.is_map


def _has_listed_controls(task: Task) -> bool:
    """Collocation can move only their durations."""
    return bool(task.model.system.controls.listed)


def _for_a_relaxation(task: Task) -> list[Worker]:
    return [worker for worker in workers_for(task) if worker.strategy.method != "path"]


# A strategy has the first rank that lists it and suits the problem.
ORDER = (
    Rank([Given(), Track(), Inertia(), Polish()]),
    Rank([linear.Linear()], linear.is_decisive, is_decisive=True),
    Rank([costed.LinearWithCost()], costed.is_decisive, is_decisive=True),
    Rank([Mesh(), Front()], _is_a_map, is_decisive=True),
    Rank([Relay(_for_a_relaxation), Direct(_for_a_relaxation)]),
    Rank([costed.LinearWithCost()]),
    Rank([Search()], _has_listed_controls),
    Rank([Collocation()]),
    Rank([Blocks(_for_a_relaxation), linear.Linear(), MultiPhaseLinear()]),
    Rank([ladder.Ladder()], ladder.is_decisive, is_decisive=True),
    Rank([ladder.Ladder(), Mesh(), Search()]),
    Rank([Squares(), Tube(), Splines(), GuessedBox(_for_a_relaxation), Thorough()]),
)


def workers_for(task: Task) -> list[Worker]:
    workers: dict[type, Worker] = {}
    for rank, (strategies, suits, is_decisive) in enumerate(ORDER):
        for strategy in strategies:
            if type(strategy) not in workers and may_run(strategy, task) and suits(task):
                workers[type(strategy)] = Worker(strategy, strategy.begin(task), rank, is_decisive)
    return [*workers.values()]


def may_run(strategy: Strategy[Any], task: Task) -> bool:
    named = task.options.methods
    is_wanted = named is None or strategy.method in (*named, "path")
    model = task.model
    has_extras = model.has_open_sets or model.terminal_cost
    is_able = (strategy.takes_links or not model.linked) and (
        strategy.takes_extras or not has_extras
    )
    return is_wanted and is_able and strategy.applies(task)
