"""The tube's strategy for a problem with several stretches, or with cyclic states."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ...certify.stretches.joined import JoinedCertificate
from ...certify.tube.proof import TubeCertificate
from ...errors import UnsupportedError
from ...loop.findings import Findings
from ...loop.standing import Standing
from ...loop.strategy import Offer, Strategy
from ...loop.task import Task
from .chain import Linked
from .settings import SETTINGS


@dataclasses.dataclass(frozen=True)
class Tree:
    heading: JoinedCertificate | None = None
    root: Linked | None = None
    work: Iterator[float] | None = None  # `None` once it is stuck


class JoinedTube(Strategy[Tree]):
    method = "tube"

    def applies(self, task: Task) -> bool:
        return task.options.certifier == "taylor" and not task.model.is_large

    def begin(self, task: Task) -> Tree:
        return Tree()

    def offer(self, state: Tree, standing: Standing) -> Offer | None:
        has_aim = standing.bracket.path is not None or standing.task.model.horizon < np.inf
        if not has_aim or (state.work is None and _fits(state, standing)):
            return None
        return Offer(SETTINGS.effort_per_step)

    def step(self, state: Tree, standing: Standing) -> tuple[Findings, Tree]:
        if not _fits(state, standing):
            return Findings(SETTINGS.effort_per_step), _planted(standing)
        assert state.work is not None and state.root is not None and state.heading is not None
        clock, effort, known = standing.task.clock, 1e-3, standing.bracket.lower_bound
        for work in state.work:
            if (effort := effort + work) >= SETTINGS.effort_per_step or clock.expired():
                break
        else:
            state = dataclasses.replace(state, work=None)
        assert state.root is not None and state.heading is not None
        bound, is_last = state.root.soonest.chain.earliest, state.work is None or clock.expired()
        if not bound > known + (
            0 if is_last else SETTINGS.worth_telling * (standing.horizon - known)
        ):
            return Findings(effort, outlook=bound), state
        steps = tuple(state.root.chain.all_steps())
        tube = state.heading.tube._replace(lower_bound=bound, steps=steps)
        return Findings(
            effort, "proof", None, state.heading._replace(tube=tube), outlook=bound
        ), state


def _goal(standing: Standing) -> float:
    return standing.goal if standing.bracket.path else standing.task.model.horizon


def _fits(state: Tree, standing: Standing) -> bool:
    gap, goal = max(standing.task.options.gap, SETTINGS.least_gap), _goal(standing)
    horizon = 0.0 if state.heading is None else state.heading.tube.horizon
    return goal <= horizon <= goal * (1 + SETTINGS.overshoot * gap)


def _planted(standing: Standing) -> Tree:
    task, path, goal = standing.task, standing.bracket.path, _goal(standing)
    tube = TubeCertificate(0.0, goal, goal, SETTINGS.first_slabs, SETTINGS.degree, ())
    heading = JoinedCertificate(len(task.model.stretches), tube)
    try:
        chain = heading.root(task.model, task.clock)
    except UnsupportedError:  # the separate bounds may still do
        return Tree(heading)
    unit = np.max([checker.model.survey.size for checker in chain.joint.checkers], axis=0)
    if path is not None:
        extent = np.ptp(path.trajectory.xs, axis=0)
        unit[: len(extent)] = np.where(
            extent > SETTINGS.finest_slab * unit[: len(extent)], extent, unit[: len(extent)]
        )
    root = Linked(chain, np.r_[goal, unit])
    is_narrow = all(
        np.all(np.diff(c.slabs, axis=0) < SETTINGS.widest * root.unit) for c in chain.corridors
    )
    return Tree(heading, root, _rounds(root)) if is_narrow or chain.is_closed else Tree(heading)


def _rounds(root: Linked) -> Iterator[float]:
    """Always on the branch whose paths may arrive soonest."""
    while not (branch := root.soonest).chain.is_closed:
        yield from branch.round()
        can_go_on = branch.chain.is_closed or branch.left <= SETTINGS.stalled or branch.move_on()
        if (
            not can_go_on
            or sum(len(step.dual) for step in root.chain.all_steps()) > SETTINGS.most_dual_numbers
        ):
            return
        yield SETTINGS.planting_effort
