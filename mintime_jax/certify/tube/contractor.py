"""The tube's way to narrow corridors: a linear relaxation of each phase, and its dual vectors."""

import numpy as np

from ...arithmetic.magnitude import Magnitude
from ...expression.algebra.simplified import Simplified
from ...expression.calculus import is_expressed, substitute
from ...expression.node import ONE, Node
from ...model import geometry
from ...model.model import Model
from ...model.sets import Ball
from ...model.structure import structure_of
from ...value.relaxation import Relaxation
from ..constraints import control_constraints, path_constraints
from ..corridors.corridor import Corridor, Propagator
from ..corridors.tree import Corridors
from ..memory import Memory
from .duality import Duals
from .hull import Encloser

_MOST_LIMITS = 16  # each adds a row to every slab; leaving the others out only relaxes


class Relaxer:
    """What stays the same for all corridors of one phase."""

    def __init__(self, memory: Memory, degree: int, short: Simplified | None = None) -> None:
        self.memory, model = memory, memory.model
        self.model, self.degree, system = model, degree, model.system
        rates, errors = short or (model.dynamics, np.zeros(model.size))
        mixed = [
            node for node in model.mixed if node not in model.constraint and is_expressed([node])
        ]
        limits = [*mixed, *control_constraints(model), *path_constraints(model)][:_MOST_LIMITS]
        outputs = substitute([ONE, *rates, *limits], {})
        self.structure = structure_of(system, outputs[: 1 + model.size], outputs[1 + model.size :])
        offsets = self.structure.rounding[1 : 1 + model.size, -1]
        offsets[:] = (Magnitude.of(offsets) + errors).upper
        self.flow = Encloser(system, self.structure)
        self.end = Encloser(system, structure_of(system, [], _target_levels(model)))
        whole = np.stack([np.r_[0, system.lower], np.r_[np.inf, system.upper]])
        self.limits = np.where(np.r_[0, model.periods] > 0, [[-np.inf], [np.inf]], whole)
        self.propagate = Propagator(model, self.structure, short)

    def relax(self, corridor: Corridor) -> Relaxation:
        times, knots, slabs = corridor
        waiting = np.stack([np.maximum(slabs[0], knots[0, -1]), np.minimum(slabs[1], knots[1, -1])])
        may_wait = corridor.may_wait & np.all(waiting[0] <= waiting[1], axis=1)
        graphs = self.flow(corridor.flowing), self.end(knots[:, -1:])
        return Relaxation(
            self.degree, np.diff(times), *graphs, waiting, corridor.may_flow, may_wait
        )


class OnePhase:
    def __init__(self, phase: Relaxer, horizon: float) -> None:
        self.phases, self.horizon = [phase], horizon

    def propagated(self, corridors: Corridors, least: float) -> Corridors:
        return (self.phases[0].propagate(corridors[0]),)

    def judge(self, corridors: Corridors, least: float) -> Duals:
        return Duals([self.phases[0].relax(corridors[0])])


def _target_levels(model: Model) -> list[Node]:
    if not (isinstance(model.target, Ball) and model.target.radius > 0):
        return substitute(model.target_function[:_MOST_LIMITS], {})
    nearest = geometry.nearest_image(model.state, model.target, model.states, model.periods)
    return [geometry.level(model.target, nearest, squared=True)]
