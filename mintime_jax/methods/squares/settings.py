"""The thresholds of the squares. None bears on whether a bound is true."""

import dataclasses


@dataclasses.dataclass
class SquaresSettings:
    degree_in_time: int = 2
    urgency: float = 8.0  # the ceiling rises by the factor e this often
    narrowest: float = 0.15  # of a symbol's range, that a slab's points span
    fixed: float = 1e-6  # likewise: a target that is narrower fixes the symbol
    candidates: int = 3  # for each point
    most_shrinks: int = 30  # of a candidate for which some rule has no solution


SETTINGS = SquaresSettings()
