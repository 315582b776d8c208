"""The strategy that rules out early arrivals by polynomial barrier functions of rising degree."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ...certify.corridors.proof import root_of
from ...certify.corridors.tree import Op
from ...certify.relaxation import RelaxationCertificate
from ...certify.squares.algebraic import algebraic
from ...certify.squares.proof import SLABS, SquaresCertificate
from ...errors import UnsupportedError
from ...expression.algebra.symbols import within_floats
from ...expression.calculus import is_affine, is_expressed, substitute
from ...expression.node import ONE
from ...loop.findings import Estimate, Findings
from ...loop.state import SolverState
from ...loop.strategy import Offer, Priority, Strategy
from ...loop.task import Task
from ...model.links import whole_box
from ...model.model import Model
from ...model.structure import structure_of
from ...result.solution import Solution
from .branch import Branch
from .campaign import next_level, refinements
from .guide import value_of
from .levels import Level, Levels
from .settings import SETTINGS
from .spaces import Degrees


@dataclasses.dataclass(frozen=True)
class Progress:
    is_suited: bool  # whether the tube is likely to stall
    heading: SquaresCertificate | None = None  # without a tree or a bound
    root: Branch | None = None
    tried: tuple[tuple[Level, float], ...] = ()  # with the share of the horizon that each left
    level: Level | None = None  # the next, or the one under way; `None` once they are used up
    work: Iterator[float] | None = None
    is_spent: bool = False


class Squares(Strategy[Progress]):
    method = "squares"

    def applies(self, task: Task) -> bool:
        options, model = task.options, task.model
        is_wanted = options.certifier == "taylor" and options.degree is None
        is_fit = model.has_one_start and not model.is_large and is_expressed(model.expressions)
        return is_wanted and is_fit

    def begin(self, task: Task) -> Progress:
        return Progress(_is_suited(task.model))

    def offer(self, state: Progress, solver: SolverState) -> Offer | None:
        if state.is_spent or not (solver.can_prove and solver.has_aim):
            return None
        if state.root is None:
            return Offer(SETTINGS.entry[state.is_suited])
        if state.level is None:
            return Offer(SETTINGS.effort_per_step, compilation=SETTINGS.compilation)
        if state.work is not None:
            return Offer(SETTINGS.effort_per_step, Priority.PROMISING)
        offer = Offer(
            state.root.levels.cost(state.level), Priority.expecting(_is_hopeful(state, solver))
        )
        return offer.compiling(SETTINGS.compilation)

    def step(self, state: Progress, solver: SolverState) -> tuple[Findings, Progress]:
        if state.root is None or (state.work is None and _is_outdated(state, solver)):
            return _planted(state, solver)
        root, effort, work = state.root, 0.0, state.work
        if work is None and state.level is not None:
            work, effort = root.delay(state.level, solver.goal), SETTINGS.compilation
        elif work is None:
            best = min(state.tried, key=lambda pair: pair[1])[0]
            work, effort = refinements(root, best, solver.goal), SETTINGS.compilation
        state = replace(state, work=work)
        while (more := next(work, None)) is not None:
            if (
                effort := effort + more
            ) >= SETTINGS.effort_per_step and not solver.task.clock.expired():
                break
        else:
            state = _after(state, solver)
        return _findings(state, solver, effort + 1e-3), state

    def save(self, state: Progress) -> Mapping[str, np.ndarray]:
        rows = [(*level.degrees, level.slabs, gap) for level, gap in state.tried]
        return {"squares_levels": np.array(rows)} if rows else {}

    def resume(
        self, state: Progress, task: Task, saved: Mapping[str, np.ndarray], stored: Solution
    ) -> Progress:
        rows = np.reshape(saved.get("squares_levels", ()), (-1, 4)).tolist()
        known = [
            row for row in rows if {*row[:2]} <= {*SETTINGS.degrees} and row[2] in SETTINGS.slabs
        ]
        return replace(
            state,
            tried=tuple((Level(Degrees(int(a), int(b)), int(k)), gap) for a, b, k, gap in known),
        )


def _is_suited(model: Model) -> bool:
    """Many states bend it, or there are many in all; or two do, and it turns like a spin."""
    nonlinear = {
        *structure_of(model.system, substitute([ONE, *model.dynamics], {}), []).nonlinear
    } - {0}
    if model.is_linear:
        return False
    if len(nonlinear) >= SETTINGS.many_nonlinear or model.size >= SETTINGS.many_states:
        return True
    if len(nonlinear) < 2 or not is_affine(model.dynamics, range(1, 1 + model.size)):
        return False
    try:
        with within_floats():
            return bool(algebraic(model, whole_box(model)).forms)
    except UnsupportedError:
        return False


def _is_hopeful(state: Progress, solver: SolverState) -> bool:
    """Whether it expects the next level to give the best bound, by a good margin."""
    gaps = [1.0, *(gap for _, gap in state.tried)]
    if not state.tried:
        # The bound of a smaller problem may be near, but gets no nearer.
        is_capped = isinstance(solver.bracket.certificate, RelaxationCertificate)
        is_far = solver.bracket.lower_bound < SETTINGS.far * solver.goal
        return state.is_suited and (is_far or is_capped)
    is_leading = isinstance(solver.bracket.certificate, SquaresCertificate)
    return is_leading and gaps[-1] < SETTINGS.paying * gaps[-2]


def _is_outdated(state: Progress, solver: SolverState) -> bool:
    """Whether its horizon no longer fits, or the tube has narrower boxes for the next level."""
    assert state.heading is not None
    if not _fits(state.heading.horizon, solver):
        return True
    tube = solver.tube
    return (
        state.level is not None
        and tube is not state.heading.tube
        and bool(tube and _fits(tube.horizon, solver))
    )


def _fits(horizon: float, solver: SolverState) -> bool:
    return solver.goal <= horizon <= SETTINGS.overshoot * solver.goal


def _planted(state: Progress, solver: SolverState) -> tuple[Findings, Progress]:
    task, tube = solver.task, solver.tube
    reach, obstacle = solver.region(solver.goal)
    tube = tube if tube and _fits(tube.horizon, solver) else None
    horizons = tube.horizon if tube else solver.goal, float(reach.upper[:, 0].max())
    heading = SquaresCertificate(0.0, horizons[0], max(horizons), tube)
    spent = Findings(SETTINGS.planting_effort), replace(state, is_spent=True)
    try:
        if obstacle or (node := root_of(task.memory, heading, task.clock)) is None:
            return spent
        if node.is_closed:  # its intervals alone leave no path
            certificate = heading._replace(lower_bound=heading.horizon)
            return spent[0]._replace(stage="proof", certificate=certificate), spent[1]
        levels = Levels(node.contractor.lifted)
    except UnsupportedError:  # the other strategies may still do
        return spent
    root = Branch(node, levels, task.random("squares"), task.clock)
    tried = tuple(pair for pair in state.tried if levels.is_fit(pair[0]))
    level = next_level(levels, list(tried)) or (tried[-1][0] if tried else None)
    return spent[0], Progress(state.is_suited, heading, root, tried, level, is_spent=level is None)


def _after(state: Progress, solver: SolverState) -> Progress:
    assert state.root is not None
    corridor = state.root.soonest.corridor
    if state.level is None or corridor.earliest >= corridor.times[-1]:
        return replace(state, work=None, is_spent=True)
    tried = (*state.tried, (state.level, 1 - corridor.earliest / solver.horizon))
    level = next_level(state.root.levels, list(tried))
    # Narrower boxes do not make up for a relaxation that another method has left far behind.
    is_behind = corridor.earliest < solver.bracket.lower_bound
    return replace(state, work=None, tried=tried, level=level, is_spent=level is None and is_behind)


def _findings(state: Progress, solver: SolverState, effort: float) -> Findings:
    assert state.root is not None and state.heading is not None
    root, path, estimate = state.root, solver.bracket.path, None
    bound = root.soonest.corridor.earliest
    if not root.node.steps:
        return Findings(effort)
    if not bound > solver.bracket.lower_bound:
        return Findings(effort, outlook=bound)
    arrivals = [step.dual for step in root.node.steps if step[:2] == (Op.BOUND, SLABS)]
    if path is not None and arrivals and solver.lacks_estimate(bound):
        value = value_of(root.lifted, arrivals[-1], path, bound)
        estimate = None if value is None else Estimate(value, bound, solver.promise)
    certificate = state.heading._replace(lower_bound=bound, steps=tuple(root.node.all_steps()))
    return Findings(effort, "proof", certificate=certificate, estimate=estimate, outlook=bound)
