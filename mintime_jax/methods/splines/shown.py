"""A proved spline as the value function that users get."""

import numpy as np

from ...certify.splines.proof import Subsolution
from ...model.model import Model
from ...value.axis import make_axis
from ...value.basis import ProductBasis
from ...value.function import ValueFunction


def as_value_function(model: Model, layer: Subsolution, horizon: float) -> ValueFunction:
    """It is constant in all that is no axis of the spline."""
    spline, box = layer.spline, np.c_[[0, horizon], [model.survey.lower, model.survey.upper]]
    own = dict(zip(spline.variables, spline.axes, strict=True))
    basis = ProductBasis(
        tuple(own.get(i) or make_axis("chebyshev", 1, ends) for i, ends in enumerate(box.T))
    )
    indices = basis.layout.indices
    is_constant = ~np.delete(indices, spline.variables, axis=1).any(axis=1)
    values = spline.coefficients[tuple(indices[:, spline.variables].T)]
    return ValueFunction(basis, is_constant * (values - layer.excess) / layer.pace)
