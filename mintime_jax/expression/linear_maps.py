"""Operations that apply a known matrix to expressions, with each long row kept as one node.

JAX itself shows the matrix, by applying the operation to unit vectors.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .arrays import is_symbolic
from .node import combination, total, vanishing
from .special import hazards

# The operands in which each is linear, while the others are known.
OPERANDS = {
    "dot_general": (0, 1),
    "conv_general_dilated": (0, 1),
    "bcoo_dot_general": (2,),
    "bcsr_dot_general": (3,),
    "triangular_solve": (1,),
    "custom_linear_solve": (-1,),
}
_MOST_ENTRIES = 2**22


def applied(equation: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """The output; `None` unless the equation is such a map, in float64."""
    unknown = [i for i, value in enumerate(inputs) if is_symbolic(value)]
    operands = [i % len(inputs) for i in OPERANDS.get(equation.primitive.name, ())]
    if len(unknown) != 1 or unknown[0] not in operands or len(equation.outvars) != 1:
        return None
    place, vector, output = unknown[0], inputs[unknown[0]], equation.outvars[0].aval
    is_double = equation.invars[place].aval.dtype == output.dtype == np.float64
    if not is_double or vector.size * max(vector.size, output.size) > _MOST_ENTRIES:
        return None
    params = equation.primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)

    def image(unit: Any) -> jax.Array:
        arguments = [unit if i == place else value for i, value in enumerate(inputs)]
        return jax.tree.leaves(equation.primitive.bind(*functions, *arguments, **params))[0]

    units = np.eye(vector.size).reshape(-1, *vector.shape)
    matrix = np.asarray(jax.vmap(image)(units)).reshape(vector.size, -1).T
    if not np.isfinite(matrix).all():
        return None
    # A weight of zero does not hide a NaN.
    risks = dict.fromkeys(risk for item in vector.flat for risk in hazards(item))
    spoilt = total(map(vanishing, risks))
    rows = [combination(row[row != 0], vector.ravel()[row != 0]) + spoilt for row in matrix]
    return [np.array(rows, object).reshape(output.shape)]
