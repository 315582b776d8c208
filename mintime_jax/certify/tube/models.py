"""Taylor models of some expressions on many cells at once.

    expression(centre + radius * xi + error)  within  remainder  of a quadratic in  xi

It is the register machine of the ladder's certifier, in NumPy or as a compiled kernel.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...expression.grid import Array
from ...expression.node import Node
from ...runtime import devices
from ...runtime.kernel import Kernel
from ...runtime.parallel.work import divided
from .. import tape, taylor

_HOST_CELLS = 4096  # at once, so that the registers stay in the cache
# Cells times instructions, from which a call goes to the kernel: on a CPU, and on an accelerator.
# It must not depend on earlier calls, which may come in any order, as the last bits differ.
_WORTH_COMPILING = 3 * 10**6, 10**5


def _run(xp: Any, program: Any, cells: Array, errors: Array, machine: tape.Machine) -> Array:
    inputs = taylor.variables(xp, cells[0], cells[1])
    is_remainder = np.arange(inputs.shape[1]) == inputs.shape[1] - 6
    inputs = inputs + is_remainder[:, None] * errors[:, None]
    return tape.run(xp, machine, program[0], program[1], inputs, len(errors))[program[1].outputs]


@Kernel
def _hull_models(program: Any, cells: Array, errors: Array, *, machine: tape.Machine) -> Array:
    return _run(jnp, program, cells, errors, machine)


class Models:
    def __init__(self, outputs: Sequence[Node], inputs: Sequence[Node]) -> None:
        self.machine, tables, code = tape.assemble(outputs, inputs, tape.Machine())
        self.program, self.count, self.length = (tables, code), len(outputs), int(code.length)

    def __call__(
        self, cells: Float[np.ndarray, "2 axes cells"], errors: Float[np.ndarray, "axes cells"]
    ) -> list[taylor.Taylor]:
        """Each input stays in its cell, but may be `errors` away from where `xi` puts it."""
        is_accelerator = devices.is_accelerator()
        is_large = cells.shape[2] * self.length >= _WORTH_COMPILING[is_accelerator]
        side = 16 * _HOST_CELLS if is_accelerator and is_large else _HOST_CELLS

        def part(first: int) -> np.ndarray:
            some = cells[..., first : first + side], errors[:, first : first + side]
            if not is_large:
                return _run(np, self.program, *some, self.machine)[: self.count]
            count = some[1].shape[1]
            padded = (array[..., np.minimum(np.arange(side), count - 1)] for array in some)
            return _hull_models(self.program, *padded, machine=self.machine)[
                : self.count, :, :count
            ]

        parts = divided(part, range(0, cells.shape[2], side))
        return [taylor.unpack(rows, len(errors)) for rows in np.concatenate(parts, axis=2)]
