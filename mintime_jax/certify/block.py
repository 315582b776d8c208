"""The certificate of one block of states, which holds for the whole problem too:

minimal time >= the minimal time of any block that moves by itself
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..model.blocks import Block, restricted
from ..runtime.clock import Clock
from ..value.encoding import encode_value
from .certificate import Certificate
from .ladder.proof import LadderCertificate
from .memory import Memory, remembered
from .regularity import everywhere_until, require_premises


class BlockCertificate(NamedTuple):
    block: Block
    inner: Certificate

    @property
    def lower_bound(self) -> float:
        return self.inner.lower_bound

    def check(self, memory: Memory, certifier: str, clock: Clock) -> float | None:
        model, own = memory.model, memory_of_block(memory, self.block)
        if not 0 < self.lower_bound < np.inf:
            return None
        # It is the formula that says which states a block reads.
        require_premises(model, everywhere_until(model, self.lower_bound))
        return self.inner.check(own, certifier, clock)

    def encode(self) -> tuple[dict[str, Any], Mapping[str, np.ndarray]]:
        data, arrays = encode_inner(self.inner)
        return {"kind": "block", "block": list(self.block)} | data, arrays


def encode_inner(inner: Certificate) -> tuple[dict[str, Any], Mapping[str, np.ndarray]]:
    """A ladder's comes with its value function, which is not the solution's."""
    data, arrays = inner.encode()
    if not isinstance(inner, LadderCertificate):
        return {"inner": data}, arrays
    basis, coefficients = encode_value(inner.value), inner.value.coefficients
    return {"inner": data, "basis": basis}, {"coefficients": coefficients}


@remembered
def memory_of_block(memory: Memory, block: Block) -> Memory:
    return Memory(restricted(memory.model, block))
