"""The strategy for states that nothing bounds: it guesses a box from the paths seen.

One run for each face shows that leaving takes too long, and one more bounds the time within the
box. The horizons rise, as a short one has a small box and a quick proof.
"""

import dataclasses

import numpy as np

from ..certify.guessed_box import Face, GuessedBoxCertificate, boxed
from ..certify.relaxation import Relaxed
from ..errors import InputError, UnsupportedError
from ..expression.calculus import inputs_read, is_expressed, variables
from ..loop.findings import Findings
from ..loop.state import SolverState
from ..loop.strategy import Offer, Strategy
from ..loop.task import Task
from ..model.model import Model
from ..paths.explore import states_seen
from .nested import Hire, NestedRun, image_of

_RISE = 1.6  # from a bound to the next horizon
_ROOM = 0.5  # of a state's range along the paths seen, on either side


@dataclasses.dataclass(frozen=True)
class Confinement:
    horizon: float = 0.0
    faces: tuple[Face, ...] = ()
    runs: tuple[NestedRun, ...] = ()  # they change in place
    is_spent: bool = False


@dataclasses.dataclass(frozen=True)
class GuessedBox(Strategy[Confinement]):
    hire: Hire
    method = "blocks"

    def applies(self, task: Task) -> bool:
        model, options = task.model, task.options
        is_wanted = options.certifier == "taylor" and options.degree is None
        is_able = is_expressed(model.dynamics) and not (model.has_cost or model.is_large)
        if not (is_wanted and is_able) or model.is_linear:
            return False
        survey, system = model.survey, model.system
        return bool(np.any((system.lower < survey.lower) | (system.upper > survey.upper)))

    def begin(self, task: Task) -> Confinement:
        return Confinement()

    def offer(self, state: Confinement, solver: SolverState) -> Offer | None:
        return Offer(1.0) if solver.has_aim and solver.can_prove and not state.is_spent else None

    def step(self, state: Confinement, solver: SolverState) -> tuple[Findings, Confinement]:
        try:
            if state.horizon <= solver.bracket.lower_bound:
                return Findings(0.0), self._next_guess(solver)
            weakest = min(state.runs, key=_bound)
            found = weakest.step()
        except (UnsupportedError, InputError):  # the other strategies may still do
            return Findings(0.0), Confinement(is_spent=True)
        bound = min(state.horizon, *map(_bound, state.runs))
        if weakest.is_done and _bound(weakest) < state.horizon:
            state = dataclasses.replace(state, is_spent=True)
        if not bound > solver.bracket.lower_bound:
            return Findings(found.effort, outlook=bound, is_cut_short=found.is_cut_short), state
        inner = tuple(filter(None, (run.solver.bracket.certificate for run in state.runs)))
        proof = GuessedBoxCertificate(bound, state.horizon, state.faces, inner)
        return Findings(found.effort, "proof", certificate=proof, outlook=bound), state

    def _next_guess(self, solver: SolverState) -> Confinement:
        task, path = solver.task, solver.bracket.path
        model, survey = task.model, task.model.survey
        lower, upper = (end[0, 1:] for end in solver.region(solver.goal).tube.hull())
        is_far = np.stack([lower < survey.lower, upper > survey.upper]) & _may_blow_up(model)
        if not is_far.any():
            return Confinement(is_spent=True)
        horizon = _RISE * max(solver.bracket.lower_bound, survey.time)
        horizon = horizon if horizon * _RISE**0.5 < solver.goal else solver.goal
        nearest = np.clip(model.system.start, model.system.target_lower, model.system.target_upper)
        xs = np.vstack([model.starts, path.trajectory.xs if path else nearest])
        seen = np.vstack(states_seen(model.system, task.scales, horizon, task.random("box"), xs))
        box = seen[:, 1:] + np.outer([-_ROOM, _ROOM], np.fmax(np.ptp(seen, 0)[1:], survey.size))
        is_far &= (model.system.lower < box) & (box < model.system.upper)
        faces = tuple(Face(k, i, float(box[k, i])) for k, i in np.argwhere(is_far).tolist())
        # If true paths run away, no box holds them.
        if not faces or np.any(is_far & ((box < survey.lower) | (box > survey.upper))):
            return Confinement(is_spent=True)
        *exits, within = boxed(task.memory, faces, horizon)
        gap, first = task.options.gap, path and image_of(model, Relaxed(within), path, task.clock)
        without = ("shooting", "collocation", "blocks")
        runs = [NestedRun(task, own, gap, self.hire, None, without, horizon) for own in exits]
        runs += [NestedRun(task, within, gap, self.hire, first, without, horizon)]
        return Confinement(horizon, faces, tuple(runs))


def _bound(run: NestedRun) -> float:
    return run.solver.bracket.lower_bound


def _may_blow_up(model: Model) -> np.ndarray:
    """The states with nonlinear rates that a nonlinear term reads, or an integral of which it does.

    Once they have bounds, the others grow at most exponentially.
    """
    rates, states = model.rates, np.arange(model.size)
    is_curved = np.any(rates.matrix[:, rates.is_nonlinear] != 0, axis=1)
    reads = np.array([np.isin(states, [*own]) for own in inputs_read(model.dynamics)])
    is_read = np.isin(1 + states, [*variables(rates.factors)])
    for _ in states:
        is_read |= reads[is_read & ~is_curved].any(axis=0)
    return is_read & is_curved & (model.periods == 0)
