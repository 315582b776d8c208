"""What the checkers have established about a model during one run.

Every certificate goes through its own `check` before it counts. Most were built with the checker's
help, step by step, and this spares the work being done twice. Only `certify/` writes here, and
`verify` begins with nothing.
"""

import contextlib
from collections.abc import Iterator

from ..model.domain import Boxes
from ..model.model import Model
from ..runtime.clock import Clock
from .reach import reachable_tube
from .regularity import require_regular


@contextlib.contextmanager
def forgetting(model: Model) -> Iterator[None]:
    """A solution keeps its model, and should not keep all this."""
    try:
        yield
    finally:
        model.established.clear()


def reach(model: Model, horizon: float) -> Boxes:
    if (key := ("reach", horizon)) not in model.established:
        model.established[key] = reachable_tube(model, horizon)
    return model.established[key]


def regular_reach(model: Model, horizon: float, clock: Clock) -> Boxes:
    """The reach, on which the formulas have been found fit for a proof."""
    tube = reach(model, horizon)
    if (key := ("regular", horizon)) not in model.established:
        require_regular(model, tube, clock)
        model.established[key] = True
    return tube
