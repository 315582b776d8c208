"""The strategy that shrinks the tube of paths that arrive in time, until it is empty.

It always works on the branch whose paths may arrive soonest, so the bound rises as it goes.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from ...certify.corridors.proof import grown, root_of
from ...certify.corridors.tree import Node
from ...certify.tube.proof import TubeCertificate, shortened
from ...errors import UnsupportedError
from ...expression.calculus import inputs_read
from ...expression.node import operations
from ...loop.findings import Estimate, Findings, WarmStart
from ...loop.state import SolverState
from ...loop.strategy import Offer, Priority, Strategy
from ...loop.task import Task
from ...result.solution import Solution
from ...value.costate import value_along
from .branch import Branch
from .growth import Growth
from .saving import as_saved, from_saved
from .settings import SETTINGS


@dataclasses.dataclass(frozen=True)
class Tree:
    growth: Growth | None = None
    heading: TubeCertificate | None = None  # the root's certificate, without steps or a bound
    stored: TubeCertificate | None = None  # from a checkpoint, to go on with
    share: float = 1.0  # of the goal, that its horizon is; the reach may blow up before the end
    too_long: float = np.inf  # the shortest horizon for which it has

    @property
    def is_stuck(self) -> bool:
        return self.heading is not None and (self.growth is None or self.growth.has_ended)

    @property
    def certificate(self) -> TubeCertificate:
        assert self.heading is not None and self.growth is not None
        return self.heading._replace(lower_bound=self.growth.earliest, steps=self.growth.steps)


class Tube(Strategy[Tree]):
    method, takes_links = "tube", True

    def applies(self, task: Task) -> bool:
        options = task.options
        is_wanted = options.degree is None or not task.model.has_one_start
        return options.certifier == "taylor" and is_wanted and not task.model.is_large

    def begin(self, task: Task) -> Tree:
        return Tree()

    def offer(self, state: Tree, solver: SolverState) -> Offer | None:
        is_spent = state.is_stuck and not (
            _is_outdated(state, solver) or _next_share(state, solver)
        )
        if not solver.can_prove or is_spent or (solver.has_aim and solver.goal == np.inf):
            return None
        compilation = 0.0 if state.heading else solver.task.simulation_compilation  # of its units
        priority = Priority.expecting(_is_opening(state, solver))
        return Offer(
            SETTINGS.effort_per_step,
            priority if solver.has_aim else Priority.LONG_SHOT,
            compilation=compilation,
        )

    def step(self, state: Tree, solver: SolverState) -> tuple[Findings, Tree]:
        if state.heading is None or _is_outdated(state, solver):
            return _plant(state, solver, 1.0)
        if share := _next_share(state, solver):
            return _plant(state, solver, share)
        assert state.growth is not None
        return _findings(state, solver, state.growth.advance(solver.goal)), state

    def save(self, state: Tree) -> Mapping[str, np.ndarray]:
        tree = state.stored if state.growth is None else state.certificate
        return {} if tree is None else as_saved(tree)

    def resume(
        self, state: Tree, task: Task, saved: Mapping[str, np.ndarray], stored: Solution
    ) -> Tree:
        best = stored._certificate if isinstance(stored._certificate, TubeCertificate) else None
        return Tree(stored=from_saved(saved) or best)


def _is_opening(state: Tree, solver: SolverState) -> bool:
    """The first rounds may only narrow boxes. Judged by its bound then, it would get no more."""
    if (growth := state.growth) is None or growth.effort > SETTINGS.opening_effort:
        return False
    return growth.earliest < SETTINGS.opened * solver.goal


def _is_outdated(state: Tree, solver: SolverState) -> bool:
    """Whether the tree is about a time that is too short now, or needlessly long."""
    if state.heading is None:
        return False
    gap = max(solver.task.options.gap, SETTINGS.least_gap)
    wanted = state.share * solver.goal
    return not wanted <= state.heading.horizon <= wanted * (1 + SETTINGS.overshoot * gap)


def _next_share(state: Tree, solver: SolverState) -> float:
    """Of the goal, if the whole reach is too wide to plant a tree on; else 0.

    The horizons rise from the bound, for as long as their trees are finished.
    """
    if not state.is_stuck or solver.bracket.path is None:
        return 0.0
    low = max(solver.bracket.lower_bound / solver.goal, SETTINGS.least_share)
    low = low if state.growth is None else max(low, state.share)
    high = min(state.too_long / solver.goal, 1.0)
    is_finished = state.growth is None or state.growth.earliest >= state.certificate.horizon
    has_room = is_finished and state.too_long < np.inf and high > SETTINGS.least_rise * low
    return float(np.sqrt(low * high)) if has_room else 0.0


def _plant(state: Tree, solver: SolverState, share: float) -> tuple[Findings, Tree]:
    task = solver.task
    if state.growth is not None:
        state.growth.abandon()
    heading, obstacle = _heading(solver, share)
    too_long = state.too_long if share < 1 else np.inf
    stuck = Tree(heading=heading, share=share, too_long=min(too_long, heading.horizon))
    if obstacle:
        return Findings(0.0, obstacle=obstacle), stuck
    try:
        stored = None if _is_outdated(Tree(heading=state.stored), solver) else state.stored
        if stored is not None and (node := grown(task.memory, stored, task.clock)) is not None:
            root = Branch(node, _unit(node, solver))
            state = Tree(Growth(root, task.clock), stored._replace(steps=()))
            return _findings(state, solver, SETTINGS.effort_per_step), state
        if not heading.phase_count and _is_worth_simplifying(task, heading.tube_horizon):
            heading = heading._replace(is_simplified=True)
        if (node := root_of(task.memory, heading, task.clock)) is None:
            return Findings(0.0), stuck
    except UnsupportedError:  # the other strategies may still do
        return Findings(0.0), stuck
    root = Branch(node, _unit(node, solver))
    widths = np.vstack([corridor.slabs[1] - corridor.slabs[0] for corridor in node.corridors])
    if not (node.is_closed or np.all(widths < SETTINGS.widest * root.unit)):
        return Findings(task.compilation), stuck  # a reach that blows up is the dearest
    state = Tree(Growth(root, task.clock), heading, share=share, too_long=too_long)
    if node.is_closed:  # its intervals alone leave no path
        return _findings(state, solver, SETTINGS.planting_effort), state
    return Findings(SETTINGS.planting_effort), state


def _heading(solver: SolverState, share: float) -> tuple[TubeCertificate, str]:
    """Also why nothing can be proved, if that is so."""
    task, goal = solver.task, share * solver.goal
    heading = TubeCertificate(0.0, goal, goal, SETTINGS.first_slabs, SETTINGS.degree, ())
    if task.model.linked:
        return heading._replace(phase_count=len(task.model.phases)), ""
    tube, obstacle = solver.region(goal)
    longer = float(tube.upper[:, 0].max())
    return heading._replace(tube_horizon=longer, track=solver.swept), obstacle


def _unit(node: Node, solver: SolverState) -> np.ndarray:
    """Of `(t, x)`. Linked phases may have the time as one more state."""
    task, path = solver.task, solver.bracket.path
    extent = np.zeros(task.model.size) if path is None else np.ptp(path.points[1:], axis=(1, 2))
    if not (task.model.linked or task.is_costly):
        return np.r_[solver.goal, np.maximum(task.scales.units.state, extent)]
    unit = np.max([phase.model.survey.size for phase in node.contractor.phases], axis=0)
    extent = np.pad(extent, (0, len(unit) - len(extent)))
    return np.r_[solver.goal, np.where(extent > SETTINGS.finest_slab * unit, extent, unit)]


def _is_worth_simplifying(task: Task, horizon: float) -> bool:
    try:
        rates = shortened(task.memory, horizon).rates
    except UnsupportedError:
        return False
    is_shorter = operations(rates) < SETTINGS.simpler * operations(task.model.dynamics)
    return is_shorter or sum(map(len, inputs_read(rates))) < task.couplings


def _findings(state: Tree, solver: SolverState, effort: float) -> Findings:
    """A certificate, if the bound has moved enough to be worth a record and a checkpoint."""
    assert state.growth is not None
    task, known, growth = solver.task, solver.bracket.lower_bound, state.growth
    bound, relaxed = growth.earliest, growth.guide and growth.guide.relaxed
    is_last = bound >= solver.goal or state.is_stuck or task.clock.expired()
    if not bound > known + (0 if is_last else SETTINGS.worth_telling * (solver.horizon - known)):
        return Findings(effort + 1e-3, outlook=bound)
    estimate = None
    shown = 0.0 if solver.estimate is None else solver.estimate.at_start
    is_due = is_last or solver.goal - bound < SETTINGS.refit * (solver.goal - shown)
    if is_due and solver.lacks_estimate(bound) and relaxed:
        value = value_along(task.model, relaxed, bound, growth.root.unit)
        estimate = None if value is None else Estimate(value, bound, solver.promise)
    return Findings(
        effort, "proof", None, state.certificate, _warm_start(growth), estimate, outlook=bound
    )


def _warm_start(growth: Growth) -> WarmStart | None:
    """An open branch shows where a faster route may be."""
    if growth.guide is None or growth.guide.relaxed is None or growth.guide.node.is_closed:
        return None
    states = growth.guide.relaxed.states
    return WarmStart(sketch=states[np.r_[True, np.diff(states[:, 0]) > 1e-9 * states[-1, 0]]].T)
