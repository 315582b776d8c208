"""Taylor models of some expressions on a batch of boxes: in NumPy, or by a kernel if it is large.

    expression(centre + radius * xi)  within  remainder  of a quadratic in  xi

The two differ in the last bits. So the choice rests on the call alone, and never on earlier ones,
which other threads may make in any order. The kernel stays on the CPU. With its transfers, a card
is slower at it.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..arithmetic.backend import Array
from ..arithmetic.tables import Sharp
from ..expression.calculus import substitute
from ..expression.call import Callee, calls_in
from ..expression.node import Node, variable
from ..runtime.kernel import Kernel
from ..runtime.sharing import divided
from . import tape

Packed = Float[np.ndarray, "expressions rows boxes"]

_AT_ONCE = 4096  # boxes; they then stay in a CPU's cache
_MOST_NUMBERS, _FEWEST = 2**23, 128  # in all registers of a kernel; and its boxes
_FIRST_NAME = 10**6  # of the variables that stand for calls
_WORTH_COMPILING = 3 * 10**6  # boxes times instructions


@Kernel
def _models(
    tables: Any, code: tape.Tape, inputs: Array, *, machine: tape.Machine, dimension: int
) -> Array:
    return tape.run(jnp, machine, tables, code, inputs, dimension)[code.outputs]


class Batched:
    def __init__(
        self,
        outputs: Sequence[Node],
        inputs: Sequence[Node],
        dimension: int,
        *,
        is_sharp: bool = False,
        may_compile: bool = True,
    ) -> None:
        """With `is_sharp` its tables are `Sharp`, which only NumPy can read."""
        # What a call returns is one more input of the tape, and of the calls after it.
        self.calls, inputs, names = list[tuple[Callee, Batched]](), [*inputs], dict[Node, Node]()
        options = {"is_sharp": is_sharp, "may_compile": may_compile}
        for callee, args in calls_in(outputs):
            own = substitute(args, names, keep_nan=True)
            self.calls.append((callee, Batched(own, inputs, dimension, **options)))
            for node in callee(*args):
                inputs.append(names.setdefault(node, variable(_FIRST_NAME + len(names))))
        outputs = substitute(outputs, names, keep_nan=True) if names else outputs
        self.machine, tables, self.code = tape.assemble(outputs, inputs, tape.Machine())
        self.tables = [Sharp(*ranges) if is_sharp else ranges for ranges in tables]
        self.count, self.dimension = len(outputs), dimension
        self.length: int = int(self.code.length) + sum(
            f.work + args.length for f, args in self.calls
        )
        self.may_compile = may_compile and not (is_sharp and tables)

    def __call__(self, inputs: Packed) -> Packed:
        for callee, arguments in self.calls:
            inputs = np.r_[inputs, callee.models(arguments(inputs), self.dimension)]
        boxes = inputs.shape[2]
        if inputs.size and self.may_compile and boxes * int(self.code.length) >= _WORTH_COMPILING:
            # A long formula has many registers.
            room = max(_MOST_NUMBERS // (self.machine.registers * inputs.shape[1]), _FEWEST)
            width = min(2 ** (room.bit_length() - 1), _AT_ONCE)
            parts = np.split(inputs, range(width, boxes, width), axis=2)
            return np.dstack(divided(functools.partial(self._by_kernel, width), parts))
        parts = np.split(inputs, range(_AT_ONCE, boxes, _AT_ONCE), axis=2)
        return np.concatenate([self._by_numpy(part) for part in parts], axis=2)  # it holds the GIL

    def _by_numpy(self, inputs: Packed) -> Packed:
        registers = tape.run(np, self.machine, self.tables, self.code, inputs, self.dimension)
        return registers[self.code.outputs[: self.count]]

    def _by_kernel(self, width: int, inputs: Packed) -> Packed:
        padded = np.pad(inputs, [(0, 0), (0, 0), (0, width - inputs.shape[2])], "edge")
        found = _models(
            self.tables, self.code, padded, machine=self.machine, dimension=self.dimension
        )
        return found[: self.count, :, : inputs.shape[2]]
