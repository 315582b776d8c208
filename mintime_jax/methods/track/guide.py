"""What the cells of a track suggest, without proof: a path, and a value function."""

import numpy as np
from jaxtyping import Float

from ...certify.track.proof import Cells, TrackCertificate
from ...model.model import Model
from ...value.affine import affine_basis
from ...value.axis import make_axis
from ...value.basis import ProductBasis
from ...value.function import ValueFunction
from .settings import SETTINGS

_PIECES = 32


def sketch_of(
    model: Model, certificate: TrackCertificate, cells: Cells
) -> Float[np.ndarray, "1+n points"]:
    """Along the side of the cells on which the pace is greater, a little inside it."""
    state, survey = certificate.state, model.survey
    sides = np.clip(cells.boxes[:, 1 : 1 + model.size].mT, survey.lower, survey.upper).mT
    others = np.r_[0, model.system.controls.center][:, None] * np.ones(len(cells.times))
    points = np.stack([np.vstack([others[0], side, others[1:]]) for side in sides], axis=1)
    paces = certificate.sign * model.system.dynamics.on_host(points)[state]
    fast, slow = sides if np.nansum(paces[1] - paces[0]) < 0 else sides[::-1]
    xs = np.column_stack([model.system.start, slow + SETTINGS.slower * (fast - slow)])
    xs[state] = certificate.sign * cells.knots
    return np.vstack([np.r_[0, np.cumsum(cells.times)] / SETTINGS.slower, xs])


def value_of(model: Model, certificate: TrackCertificate, cells: Cells) -> ValueFunction:
    """The least time for the rest of the way."""
    bound, state, sign, _ = certificate
    to_go = bound * (1 - np.r_[0, np.cumsum(cells.times)] / cells.times.sum())
    lower, upper = model.survey.lower.copy(), model.survey.upper.copy()
    places = np.sort(sign * np.linspace(cells.knots[0], cells.knots[-1], _PIECES + 1))
    lower[state], upper[state] = places[[0, -1]]
    if model.is_large:
        basis = affine_basis(np.array([0, bound]), lower, upper)
        row = bound / 2 * (np.eye(1 + model.size)[0] - sign * np.eye(1 + model.size)[1 + state])
        return ValueFunction(basis, np.tile(row, 2))
    axes = [make_axis("chebyshev", 1, ends) for ends in np.c_[np.r_[0, lower], np.r_[bound, upper]]]
    axes[1 + state] = make_axis("spline", 1, places)
    basis = ProductBasis(tuple(axes))
    values = np.interp(sign * places[basis.layout.indices[:, 1 + state]], cells.knots, to_go)
    return ValueFunction(basis, np.where(basis.degrees() == 0, values, 0))
