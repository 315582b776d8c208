"""How much to claim for a value function, and how long to spend on proving it.

A claim is cheaper the more it gives away. Effort is counted in boxes, not seconds, so that a
run which ends within its time limit can be reproduced.
"""

from typing import NamedTuple

import numpy as np

from .certify.claims import Outcome
from .certify.proof import Certificate, Certifier, check, start_value
from .model.domain import Boxes
from .model.model import Model
from .runtime.clock import Clock
from .subsolution.cutting_plane import Progress
from .value.function import ValueFunction

_CHEAP = 40_000
_STRIDE = 3.0  # between the losses of successive claims


class Candidate(NamedTuple):
    value: ValueFunction
    progress: Progress
    focus: float
    horizon: float
    tube: Boxes

    @property
    def promise(self) -> float:
        """The bound that it would prove if the oracle had missed nothing."""
        return min(self.progress.estimate - self.horizon * self.progress.violation, self.horizon)


class Attempt(NamedTuple):
    certificate: Certificate | None
    refuted: Outcome | None  # the claim that was wanted, if it proved false


def prove(
    model: Model,
    candidate: Candidate,
    certifier: Certifier,
    clock: Clock,
    *,
    known: float,
    goal: float,
    budget: float,
    persist: bool,
) -> Attempt:
    """Improve on the `known` bound, up to `goal` if the candidate allows.

    A claim that proves false ends the attempt, unless we are to `persist` with weaker ones.
    """
    value, progress, horizon = candidate.value, candidate.progress, candidate.horizon
    front = start_value(model, value)
    # Losses are relative to the horizon.
    least = 1.1 * progress.violation + 1e-8
    most, enough = (front - known) / horizon, 0.98 * (front - goal) / horizon
    tight = 1.5 * least + 0.1 * max(1 - front / horizon, 1e-5)
    wanted = enough if enough > least else min(tight, (least + most) / 2)
    if not least < most:
        return Attempt(None, None)

    def claim(loss: float, budget: float, clock: Clock) -> tuple[Certificate, Outcome]:
        spare = loss - least
        excess = horizon * (1.1 * progress.target_violation + 0.1 * spare + 5e-9)
        tube_horizon = float(candidate.tube.upper[:, 0].max())
        deficit = loss - excess / horizon
        certificate = Certificate(value, horizon, tube_horizon, front, deficit, excess, candidate.focus)
        return certificate, check(model, certificate, candidate.tube, certifier, clock, budget)

    certificate, outcome = claim(min(tight, wanted), min(_CHEAP, budget), clock.share(0.5))
    if outcome.holds:
        return Attempt(certificate, None)
    refuted = outcome if outcome.witnesses.size and wanted <= tight else None
    if refuted is not None and not persist:
        return Attempt(None, refuted)
    losses = wanted * _STRIDE ** np.arange(int(np.log(0.7 * most / wanted) / np.log(_STRIDE)) + 1 or 1)
    best, work, growth = None, 0, 1.0
    for loss in (losses if len(losses) else [wanted])[::-1]:
        if work * growth > budget:
            break
        certificate, outcome = claim(float(loss), budget, clock)
        if outcome.holds:
            best, growth = certificate, float(np.clip(outcome.work / max(work, _CHEAP), 1, 10))
        elif outcome.witnesses.size:
            refuted = outcome
            # Far behind the front a focused value function may break the inequality.
            if best is not None or not (candidate.focus and loss > 1 / candidate.focus):
                break
        else:
            break
        work, budget = outcome.work, budget - outcome.work
    return Attempt(best, refuted)
