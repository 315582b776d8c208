"""The strategy that gives each independent block a run of its own. The slowest gives the bound."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..certify.block import BlockCertificate, memory_of_block
from ..certify.linear.states import linear_part
from ..loop import loop
from ..loop.findings import Findings
from ..loop.standing import Standing
from ..loop.strategy import Offer, Strategy
from ..loop.task import Task
from ..model.blocks import Block, blocks_of, controls_of
from ..paths.replays import at_rest

_COST, _GAIN = 1.0, 0.3
_NARROWER = 0.8  # of the gap, as the whole path may be a little slower than the block's
_CRITICAL = 0.99  # of the whole path's time: a block this slow is the one to prove
_TURN = 4.0  # the effort that a block gets for its first path, before the next is tried
_HOPEFUL = 3 * _TURN  # after this much it makes no forecast, unless it has found that block


@dataclasses.dataclass
class Part:
    block: Block
    steps: Iterator[loop.Step] | None = None
    effort: float = 0.0
    upper: float = np.inf
    is_done: bool = False


@dataclasses.dataclass(frozen=True)
class Blocks(Strategy[list[Part]]):
    method, share = "blocks", 2.0
    strategies: Sequence[Strategy[Any]]  # for the run of each block

    def applies(self, task: Task) -> bool:
        """The blocks of a linear problem need no help: they are blocks of its program."""
        options, model = task.options, task.model
        is_wanted = options.certifier == "taylor" and options.degree is None
        return (
            is_wanted
            and model.in_time is None
            and not (model.is_linear and linear_part(task.memory).is_whole)
        )

    def begin(self, task: Task) -> list[Part]:
        return [Part(block) for block in blocks_of(task.model)]

    def offer(self, state: list[Part], standing: Standing) -> Offer | None:
        if not (parts := _open(state, standing)):
            return None
        is_hopeful = sum(part.effort for part in state) < _HOPEFUL or _critical(parts, standing)
        return Offer(_COST, _GAIN if is_hopeful and standing.bracket.path else 0.0)

    def step(self, state: list[Part], standing: Standing) -> tuple[Findings, list[Part]]:
        parts = _open(state, standing)
        part = _critical(parts, standing) or _next(parts, standing)
        part.steps = part.steps or self._run(standing.task, part.block)
        if (step := next(part.steps, None)) is None:
            part.is_done = True
            return Findings(0.0), state
        bracket, effort = step.standing.bracket, step.found.effort + 1e-3
        part.effort, part.upper = part.effort + effort, bracket.upper_bound
        if bracket.certificate is None or bracket.lower_bound <= standing.bracket.lower_bound:
            return Findings(effort, outlook=step.found.outlook), state
        certificate = BlockCertificate(part.block, bracket.certificate)
        return Findings(effort, "proof", certificate=certificate, outlook=step.found.outlook), state

    def _run(self, whole: Task, block: Block) -> Iterator[loop.Step]:
        options = dataclasses.replace(
            whole.options, gap=_NARROWER * whole.options.gap, features=None
        )
        task = Task(memory_of_block(whole.memory, block), options, whole.clock)
        if at_rest(task.model, task.model.system.start[None]):
            return iter(())
        workers = [loop.Worker(s, s.begin(task)) for s in self.strategies if s.applies(task)]
        return loop.run(workers, Standing(task))


def _open(parts: list[Part], standing: Standing) -> list[Part]:
    return [p for p in parts if not p.is_done and p.upper > standing.bracket.lower_bound]


def _slowest(parts: list[Part]) -> Part | None:
    return max((p for p in parts if p.upper < np.inf), key=lambda p: p.upper, default=None)


def _critical(parts: list[Part], standing: Standing) -> Part | None:
    part = _slowest(parts)
    return part if part and part.upper >= _CRITICAL * standing.bracket.upper_bound else None


def _next(parts: list[Part], standing: Standing) -> Part:
    """Those without a path take turns, the hardest pressed first. The slowest gets half of all."""
    unknown, slowest = [part for part in parts if part.upper == np.inf], _slowest(parts)
    if slowest and (not unknown or 2 * slowest.effort < sum(part.effort for part in parts)):
        return slowest
    return min(unknown, key=lambda part: (part.effort // _TURN, -_strain(part.block, standing)))


def _strain(block: Block, standing: Standing) -> float:
    """How near the whole path keeps the block's controls to their bounds."""
    model, path = standing.task.model, standing.bracket.path
    if path is None:
        return 0.0
    controls, own = model.system.controls, controls_of(model, block)
    shares = abs(path.trajectory.us - controls.center) / (controls.upper - controls.lower + 1e-300)
    return float(
        np.diff(path.trajectory.ts)
        @ np.linalg.norm(shares[:, own], axis=1)
        / np.sqrt(len(own) or 1)
    )
