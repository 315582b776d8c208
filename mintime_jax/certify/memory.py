"""What the checkers have established about a model during one run.

Every certificate goes through its own `check` before it counts. Most were built with the checker's
help, step by step, and this spares the work being done twice. Only `certify/` writes here, and
`verify` begins with nothing.
"""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from ..errors import UnsupportedError
from ..model.domain import Boxes
from ..model.model import Model
from ..runtime.clock import Clock
from .reach import SLABS, Reach, grouped, plain_reach, require_bounded
from .refined_reach import refined_reach
from .regularity import require_regular


@contextlib.contextmanager
def forgetting(model: Model) -> Iterator[None]:
    """A solution keeps its model, and should not keep all this."""
    try:
        yield
    finally:
        model.established.clear()


def reach(model: Model, horizon: float) -> Boxes:
    """It holds every path that arrives within the horizon, until it does."""
    return whole_reach(model, horizon).arriving


def whole_reach(model: Model, horizon: float) -> Reach:
    """The plain one, refined if it goes absurdly far. A side may then be infinite."""
    if model.may_start_late:  # it may then be anywhere
        whole = np.stack([model.system.lower, model.system.upper])
        anywhere = grouped(np.linspace(0, horizon, SLABS + 1), np.tile(whole, (SLABS, 1, 1)))
        return Reach(anywhere, anywhere)
    if (key := ("reach", horizon)) not in model.established:
        is_kept_plain, plain = "plain reach only" in model.established, None
        with contextlib.suppress(*[UnsupportedError] * (not is_kept_plain)):
            plain = plain_reach(model, horizon)
        if plain is None or not (is_kept_plain or _is_near(model, plain.arriving)):
            refined, model.established["refined"] = refined_reach(model, horizon), True
            pairs = zip(refined, plain or refined, strict=True)
            plain = Reach(*(Boxes(*np.clip(tube, *outer)) for tube, outer in pairs))
        model.established[key] = plain
    return model.established[key]


def bounded_reach(model: Model, horizon: float) -> Boxes:
    tube = reach(model, horizon)
    require_bounded(model, np.stack(tube, axis=1)[..., 1:])
    return tube


def with_plain_reach(model: Model) -> Model | None:
    """A copy whose reach is never refined, as up to version 0.2.0; if that changes anything."""
    if "refined" not in model.established:
        return None
    copy = dataclasses.replace(model)
    copy.established["plain reach only"] = True
    return copy


def _is_near(model: Model, tube: Boxes) -> bool:
    lower, upper = (end[0, 1:] for end in tube.hull())
    return bool(np.all((model.survey.lower <= lower) & (upper <= model.survey.upper)))


def regular_reach(model: Model, horizon: float, clock: Clock) -> Boxes:
    """The reach, on which the formulas have been found fit for a proof."""
    tube = reach(model, horizon)
    if (key := ("regular", horizon)) not in model.established:
        require_regular(model, tube, clock)
        model.established[key] = True
    return tube
