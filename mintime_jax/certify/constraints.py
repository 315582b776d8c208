"""What a path and its end must satisfy, as smooth expressions that are `<= 0`.

outside an obstacle:  -level(x - turns * period) <= 0,  for every image of it
on a target:           level(x - turns * period) <= 0,  for one of its images
"""

import numpy as np

from ..expression.node import Node, constant, variable
from ..model import geometry, periodic
from ..model.model import Model
from ..model.sets import Ball


def path_constraints(model: Model) -> list[Node]:
    """Many obstacles are left out, which only weakens a bound."""
    levels = list(model.constraint)
    for obstacle in model.few_obstacles:
        for turns in periodic.images(obstacle, model.states, model.system.periodic):
            levels.append(-geometry.level(obstacle, _turned(model, turns), squared=True))
    return levels


def control_constraints(model: Model) -> list[Node]:
    """The balls of controls that have no explicit minimum, and so range over their boxes."""
    controls = model.system.controls
    return [row for axes, row in ball_constraints(model).items() if axes[0] not in controls.affine]


def ball_constraints(model: Model) -> dict[tuple[int, ...], Node]:
    """For each ball of controls, by its axes."""
    controls, levels = model.system.controls, {}
    for axes, radius in zip(controls.balls, controls.radii, strict=True):
        ball = Ball(controls.center[list(axes)], radius)
        u = [variable(1 + model.size + i) for i in axes]
        levels[tuple(axes)] = geometry.level(ball, u, squared=True)
    return levels


def target_constraints(model: Model, turns: np.ndarray) -> list[Node]:
    """What this image of the target asks beyond its box."""
    if isinstance(model.target, Ball) and model.target.radius > 0:
        return [geometry.level(model.target, _turned(model, turns), squared=True)]
    return list(model.target_function)


def _turned(model: Model, turns: np.ndarray) -> list[Node]:
    ends = zip(model.system.lower.tolist(), model.system.upper.tolist(), strict=True)
    periods = [constant(upper) - lower for lower, upper in ends]
    return [x - float(k) * period for x, k, period in zip(model.state, turns, periods, strict=True)]
