"""The strategy that shrinks the tube of paths that arrive in time, until it is empty.

It always works on the branch whose paths may arrive soonest, so the bound rises as it goes.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ...certify.tube.proof import Op, TubeCertificate, shortened
from ...errors import UnsupportedError
from ...expression.calculus import inputs_read
from ...expression.node import operations
from ...loop.findings import Estimate, Findings, Lead
from ...loop.standing import Standing
from ...loop.strategy import Offer, Strategy
from ...loop.task import Task
from ...result.solution import Solution
from ...value.costate import value_along
from .branch import Branch, regrow
from .settings import SETTINGS


@dataclasses.dataclass(frozen=True)
class Tree:
    root: Branch | None = None
    heading: TubeCertificate | None = None  # the root's certificate, without steps or a bound
    branch: Branch | None = None  # the one whose round is under way
    round: Iterator[float] | None = None
    guide: Branch | None = None  # the last with a relaxed path, and so with a costate
    is_stuck: bool = False
    stored: TubeCertificate | None = None  # from a checkpoint, to go on with
    share: float = 1.0  # of the goal, that its horizon is; the reach may blow up before the end


class Tube(Strategy[Tree]):
    method, share = "tube", 0.7

    def applies(self, task: Task) -> bool:
        options = task.options
        is_wanted = options.degree is None or not task.model.has_one_start
        return options.certifier == "taylor" and is_wanted and not task.model.is_large

    def begin(self, task: Task) -> Tree:
        return Tree()

    def offer(self, state: Tree, standing: Standing) -> Offer | None:
        is_spent = state.is_stuck and not (
            _is_outdated(state, standing) or _shorter(state, standing)
        )
        if not standing.can_prove or is_spent:
            return None
        # Without a path or a horizon there is no time that is worth ruling out for its own sake.
        has_aim = standing.bracket.path is not None or standing.task.model.horizon < np.inf
        compilation = 0.0 if state.heading else standing.task.replay_compilation  # of its units
        return Offer(SETTINGS.effort_per_step, is_long_shot=not has_aim, compilation=compilation)

    def step(self, state: Tree, standing: Standing) -> tuple[Findings, Tree]:
        if state.heading is None or _is_outdated(state, standing):
            return _plant(state, standing, 1.0)
        if share := _shorter(state, standing):
            return _plant(state, standing, share)
        clock, effort = standing.task.clock, 0.0
        while effort < SETTINGS.effort_per_step and not (state.is_stuck or clock.expired()):
            if state.round is None:
                state = _next_round(state, standing.goal)
                if state.round is None:
                    state = replace(state, is_stuck=state.share < 1)  # its horizon is ruled out
                    break
            if (work := next(state.round, None)) is None:
                state = _after_round(state)
            effort += work or 0.0
        return _findings(state, standing, effort), state

    def resume(
        self, state: Tree, task: Task, saved: Mapping[str, np.ndarray], stored: Solution
    ) -> Tree:
        is_ours = isinstance(stored._certificate, TubeCertificate)
        return Tree(stored=stored._certificate) if is_ours else state  # type: ignore[arg-type]


def _is_outdated(state: Tree, standing: Standing) -> bool:
    """Whether the tree is about a time that is too short now, or needlessly long."""
    if state.heading is None:
        return False
    gap = max(standing.task.options.gap, SETTINGS.least_gap)
    wanted = state.share * standing.goal
    return not wanted <= state.heading.horizon <= wanted * (1 + SETTINGS.overshoot * gap)


def _shorter(state: Tree, standing: Standing) -> float:
    """The share of the goal to try next, if the reach was too wide to plant a tree on; else 0."""
    share = SETTINGS.retreat * state.share
    least = max(standing.bracket.lower_bound / standing.goal, SETTINGS.least_share)
    is_barren = state.is_stuck and state.root is None and standing.bracket.path is not None
    return share if is_barren and share > least else 0.0


def _plant(state: Tree, standing: Standing, share: float) -> tuple[Findings, Tree]:
    task, path = standing.task, standing.bracket.path
    # The other strategies share the reach for the whole horizon. A much shorter one is tighter.
    is_shared = share * standing.goal > SETTINGS.nearly_all * standing.horizon
    horizon = standing.horizon if is_shared else share * standing.goal
    tube, obstacle = task.region(horizon, has_path=path is not None)
    times = share * standing.goal, float(tube.upper[:, 0].max())
    heading = TubeCertificate(
        0.0, *times, SETTINGS.first_slabs, SETTINGS.degree, (), standing.swept
    )
    stuck = Tree(heading=heading, is_stuck=True, share=share)
    if obstacle:
        return Findings(0.0, obstacle=obstacle), stuck
    unit = np.r_[standing.goal, task.scales.units.state]
    if path is not None:
        unit[1:] = np.maximum(unit[1:], np.ptp(path.points[1:], axis=(1, 2)))
    try:
        stored = state.stored
        if stored is not None and not _is_outdated(Tree(heading=stored), standing):
            heading = stored._replace(steps=())
            if (root := regrow(task.model, stored, unit, task.clock)) is not None:
                return Findings(SETTINGS.effort_per_step), Tree(root, heading)
        heading = heading._replace(is_simplified=_is_worth_simplifying(task, heading.tube_horizon))
        cursor = heading.root(task.model)
    except UnsupportedError:  # the other strategies may still do
        return Findings(0.0), stuck
    slabs = cursor.corridor.slabs
    if not (cursor.corridor.is_empty or np.all(slabs[1] - slabs[0] < SETTINGS.widest * unit)):
        return Findings(0.0), stuck
    return Findings(SETTINGS.planting_effort), Tree(Branch(cursor, unit), heading, share=share)


def _is_worth_simplifying(task: Task, horizon: float) -> bool:
    try:
        rates = shortened(task.model, horizon).rates
    except UnsupportedError:
        return False
    is_shorter = operations(rates) < SETTINGS.simpler * operations(task.model.dynamics)
    return is_shorter or sum(map(len, inputs_read(rates))) < task.couplings


def _next_round(state: Tree, goal: float) -> Tree:
    """Branches are never split by their time of arrival, to rule out the early part first.

    The later part's program would rest on that limit, and its dual would show no way forward.
    """
    assert state.root is not None
    branch = min(state.root.leaves(), key=lambda leaf: leaf.earliest)
    if branch.earliest >= min(goal, branch.horizon):
        return state
    return replace(state, branch=branch, round=branch.round())


def _after_round(state: Tree) -> Tree:
    assert state.branch is not None and state.root is not None
    branch = state.branch
    can_go_on = branch.is_closed or branch.left <= SETTINGS.stalled or branch.move_on()
    size = sum(len(step.dual) for step in state.root.all_steps())
    return replace(
        state,
        branch=None,
        round=None,
        guide=state.guide if branch.relaxed is None else branch,
        is_stuck=not can_go_on or size > SETTINGS.most_dual_numbers,
    )


def _findings(state: Tree, standing: Standing, effort: float) -> Findings:
    """A certificate, if the bound has moved enough to be worth a record and a checkpoint."""
    assert state.root is not None and state.heading is not None
    task, known = standing.task, standing.bracket.lower_bound
    bound = min(leaf.earliest for leaf in state.root.leaves())
    is_last = bound >= standing.goal or state.is_stuck or task.clock.expired()
    if not bound > known + (0 if is_last else SETTINGS.worth_telling * (standing.horizon - known)):
        return Findings(effort + 1e-3, outlook=bound)
    steps = tuple(state.root.all_steps())
    assert steps[-1].op is Op.LEAF
    certificate, estimate = state.heading._replace(lower_bound=bound, steps=steps), None
    shown = 0.0 if standing.estimate is None else standing.estimate.at_start
    if shown < SETTINGS.poor_estimate * bound and state.guide and state.guide.relaxed:
        value = value_along(task.model, state.guide.relaxed, bound, state.root.unit)
        estimate = None if value is None else Estimate(value, bound, standing.promise)
    return Findings(effort, "proof", None, certificate, _lead(state), estimate, outlook=bound)


def _lead(state: Tree) -> Lead | None:
    """An open branch shows where a faster route may be."""
    if state.guide is None or state.guide.relaxed is None or state.guide.is_closed:
        return None
    states = state.guide.relaxed.states
    return Lead(sketch=states[np.r_[True, np.diff(states[:, 0]) > 1e-9 * states[-1, 0]]].T)
