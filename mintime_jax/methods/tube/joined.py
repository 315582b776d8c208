"""The tube's strategy for a problem with several stretches, or with cyclic states."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from ...certify.stretches.joined import JoinedCertificate
from ...certify.tube.proof import TubeCertificate
from ...errors import UnsupportedError
from ...loop.findings import Findings
from ...loop.standing import Standing
from ...loop.strategy import Offer, Strategy
from ...loop.task import Task
from ...result.solution import Solution
from .chain import Linked
from .growth import Growth
from .saving import as_saved, from_saved
from .settings import SETTINGS


@dataclasses.dataclass(frozen=True)
class Tree:
    heading: JoinedCertificate | None = None
    growth: Growth | None = None
    stored: TubeCertificate | None = None  # from a checkpoint, to go on with

    @property
    def certificate(self) -> JoinedCertificate:
        assert self.heading is not None and self.growth is not None
        grown = self.heading.tube._replace(
            lower_bound=self.growth.earliest, steps=self.growth.steps
        )
        return self.heading._replace(tube=grown)


class JoinedTube(Strategy[Tree]):
    method = "tube"

    def applies(self, task: Task) -> bool:
        return task.options.certifier == "taylor" and not task.model.is_large

    def begin(self, task: Task) -> Tree:
        return Tree()

    def offer(self, state: Tree, standing: Standing) -> Offer | None:
        has_aim = standing.bracket.path is not None or standing.task.model.horizon < np.inf
        is_stuck = state.growth is None or state.growth.has_ended
        if not has_aim or (is_stuck and _fits(state.heading and state.heading.tube, standing)):
            return None
        return Offer(SETTINGS.effort_per_step)

    def step(self, state: Tree, standing: Standing) -> tuple[Findings, Tree]:
        if _fits(state.heading and state.heading.tube, standing) and state.growth is not None:
            effort = state.growth.advance(np.inf) + 1e-3
        else:
            effort, state = SETTINGS.effort_per_step, _planted(state, standing)
        if state.growth is None:
            return Findings(effort), state
        bound, known = state.growth.earliest, standing.bracket.lower_bound
        is_last = state.growth.has_ended or standing.task.clock.expired()
        if not bound > known + (
            0 if is_last else SETTINGS.worth_telling * (standing.horizon - known)
        ):
            return Findings(effort, outlook=bound), state
        return Findings(effort, "proof", None, state.certificate, outlook=bound), state

    def save(self, state: Tree) -> Mapping[str, np.ndarray]:
        tree = state.stored if state.growth is None else state.certificate.tube
        return {} if tree is None else as_saved(tree)

    def resume(
        self, state: Tree, task: Task, saved: Mapping[str, np.ndarray], stored: Solution
    ) -> Tree:
        return Tree(stored=from_saved(saved))


def _goal(standing: Standing) -> float:
    return standing.goal if standing.bracket.path else standing.task.model.horizon


def _fits(tube: TubeCertificate | None, standing: Standing) -> bool:
    gap, goal = max(standing.task.options.gap, SETTINGS.least_gap), _goal(standing)
    return tube is not None and goal <= tube.horizon <= goal * (1 + SETTINGS.overshoot * gap)


def _planted(state: Tree, standing: Standing) -> Tree:
    task, path, goal = standing.task, standing.bracket.path, _goal(standing)
    if state.growth is not None:
        state.growth.abandon()
    tube = TubeCertificate(0.0, goal, goal, SETTINGS.first_slabs, SETTINGS.degree, ())
    heading, chain = JoinedCertificate(len(task.model.stretches), tube), None
    try:
        if state.stored is not None and _fits(state.stored, standing):
            stored = heading._replace(tube=state.stored)
            if (chain := stored.tree(task.memory, task.clock)) is not None:
                heading = stored
        chain = chain or heading.root(task.memory, task.clock)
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
    return Tree(heading, Growth(root, task.clock) if is_narrow or chain.is_closed else None)
