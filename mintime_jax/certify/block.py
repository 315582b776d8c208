"""The certificate of one block of states, which holds for the whole problem too:

minimal time >= the minimal time of any block that moves by itself
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..model.blocks import Block, restricted
from ..model.model import Model
from ..runtime.clock import Clock
from ..value.encoding import encode_value
from .certificate import Certificate
from .ladder.proof import LadderCertificate
from .regularity import everywhere_until, require_premises


class BlockCertificate(NamedTuple):
    block: Block
    inner: Certificate

    @property
    def lower_bound(self) -> float:
        return self.inner.lower_bound

    def check(self, model: Model, certifier: str, clock: Clock) -> float | None:
        own = block_model(model, self.block)
        if not 0 < self.lower_bound < np.inf:
            return None
        # It is the formula that says which states a block reads.
        require_premises(model, everywhere_until(model, self.lower_bound))
        return self.inner.check(own, certifier, clock)

    def encode(self) -> tuple[dict[str, Any], Mapping[str, np.ndarray]]:
        inner, arrays = self.inner.encode()
        data = {"kind": "block", "block": list(self.block), "inner": inner}
        if isinstance(self.inner, LadderCertificate):  # its value function is not the solution's
            data["basis"] = encode_value(self.inner.value)
            arrays = {"coefficients": self.inner.value.coefficients}
        return data, arrays


def block_model(model: Model, block: Block) -> Model:
    if (key := ("block", block)) not in model.established:
        model.established[key] = restricted(model, block)
    return model.established[key]
