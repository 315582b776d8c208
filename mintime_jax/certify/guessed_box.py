"""A box that is only guessed may be assumed, for as long as no path can get to its faces:

    minimal time >= min(minimal time within the box,  minimal time to each guessed face)

A path that leaves the box has been in it until it first met a face. So all these problems have the
box as their states, and the methods that need one can bound them.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from ..errors import UnsupportedError
from ..model.build import build_model
from ..model.links import Corners, whole_states
from ..model.model import Model
from ..model.sets import Box, assign
from ..runtime.clock import Clock
from .certificate import Certificate, prove_again
from .memory import Memory, remembered


class Face(NamedTuple):
    side: int  # 0 for a lower one
    state: int
    value: float


class GuessedBoxCertificate(NamedTuple):
    lower_bound: float
    horizon: float  # of the problems that end on a face
    faces: tuple[Face, ...]
    inner: tuple[Certificate, ...]  # one for each face, and the last for the target

    def check(self, memory: Memory, certifier: str, clock: Clock) -> float | None:
        if not self.lower_bound <= self.horizon < math.inf:
            return None
        if len(self.inner) != len(parts := boxed(memory, self.faces, self.horizon)):
            return None
        for own, inner in zip(parts, self.inner, strict=True):
            if not prove_again(own, inner, certifier, clock)[0] >= self.lower_bound:
                return None
        return self.lower_bound


@remembered
def boxed(memory: Memory, faces: tuple[Face, ...], horizon: float) -> list[Memory]:
    """The problem of getting to each face by then, and last that of arriving."""
    model = memory.model
    if model.linked or model.has_cost or model.may_start_late or not horizon > 0:
        raise UnsupportedError("it cannot be confined to a guessed box")
    states, found = Box(*corners(model, faces)), []
    for face in faces:
        target = np.full((2, model.size), [[-np.inf], [np.inf]])
        target[:, face.state] = face.value
        found.append(_restated(model, states, horizon, target=Box(*target), ends=None))
    return [*found, _restated(model, states, model.horizon)]


def corners(model: Model, faces: tuple[Face, ...]) -> Corners:
    box = whole_states(model)
    for side, state, value in faces:
        is_a_face = side in (0, 1) and 0 <= state < model.size and not model.periods[state]
        if not (is_a_face and box[0, state] < value < box[1, state]):
            raise UnsupportedError("a guessed face does not cut the state box")
        box[side, state] = value
    if not np.all((box[0] <= model.starts) & (model.starts <= box[1])):
        raise UnsupportedError("a start lies outside the guessed box")
    return box


def _restated(model: Model, states: Box, horizon: float, **fields: object) -> Memory:
    problem, horizon = copy.copy(model.problem), min(horizon, model.horizon)
    assign(
        problem,
        start=model.system.start if model.has_one_start else Box(*model.starts),
        states=states,
        horizon=horizon if horizon < math.inf else None,
        **fields,
    )
    return Memory(build_model(problem))
