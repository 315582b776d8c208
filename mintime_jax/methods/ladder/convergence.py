"""When the cutting planes of one level should stop raising their estimate, and when end."""

import numpy as np

_NEARLY = 1.5  # tolerances
_WINDOW = 5  # estimates that must agree, as two do at any turning point
_HOPELESS = 10  # times the creep over that window: what it will not make up


class Convergence:
    """Estimates, violations and tolerances are relative to the horizon."""

    def __init__(self, enough: float, *, has_peaked: bool = False) -> None:
        """An estimate of `enough` need not rise any further."""
        self.enough, self.has_peaked = enough, has_peaked
        self.is_settling = has_peaked
        self.clean = 0  # settling iterations in a row in which the oracle found nothing
        self._estimates: list[float] = []
        self._peak = -np.inf

    def observe(self, estimate: float, violation: float, tolerance: float, level: float) -> None:
        """`level` is the cutting planes' own, at which they made this estimate."""
        self._estimates.append(estimate)
        is_fine, is_clean = level <= _NEARLY * tolerance, violation <= _NEARLY * tolerance
        creep = np.ptp(self._estimates[-_WINDOW:]) if len(self._estimates) >= _WINDOW else np.inf
        lacking = self.enough - estimate
        # Creeping on is far cheaper than the next level, if it may close the gap.
        if not self.has_peaked and is_fine and creep <= tolerance and _HOPELESS * creep < lacking:
            self.has_peaked, self._peak = True, estimate
        # Late cuts may push a settling estimate down. Then it must climb back.
        if estimate < self._peak - 2 * tolerance:
            self.has_peaked, self._peak = False, -np.inf
        self.is_settling = self.has_peaked or (is_fine and lacking <= 0)
        self.clean = self.clean + 1 if self.is_settling and is_clean else 0
