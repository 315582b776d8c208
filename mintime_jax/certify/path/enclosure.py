"""The validated integrator: a curve, and a radius that the exact solution stays within.

It works after the fact. The curve comes from an ordinary integrator, and the errors of all its
steps are bounded side by side, on the assumption that the solution stays in a `tube` round it. If
the radius that follows is smaller than the tube, no solution can be the first to leave.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...arithmetic.curve import Curve, Pieces, along
from ...arithmetic.magnitude import Magnitude
from ...arithmetic.midrad import MidRad
from ...arithmetic.rounding import NEGLIGIBLE
from ...expression.call import work_of
from ...limits import FEW
from ...model.model import Model
from ...model.trajectory import Trajectory
from .budget import Budget, NoEnclosureError
from .defect import Allowance, defects
from .expressions import Expressions
from .spread import radii
from .steps import MOST_PARTS, Guide, Steps
from .switches import Switches
from .transfer import Jacobian, Transfer, smooth_transfer

States = Float[np.ndarray, " n"]

_FOR_A_STEP, _FOR_A_PIECE = 1e-3, 1e-6  # of the whole error: what a brief flaw may have
_ROUGH_PARTS = 8
_MOST_ROUGH = 2048  # steps that are to be divided at once
_MOST_ENTRIES = 2**22  # in one matrix for each step
_MOST_STEPS = 2**18
_MOST_GENERATORS = 2**13
_FEWEST_BLOCKS = 256
_ULPS = 64  # in a step that is too short to divide
_COST_OF_A_NODE = 5000  # in the budget's operations, for one call of the integrator
_COST_OF_A_STEP = 8  # likewise, for each state
_COST_OF_ITS_MATRICES = 0.1  # by the cube of the states, if they are many


class Aim(NamedTuple):
    error: States  # from all steps together, before the dynamics magnify it
    tube: States
    growth: float  # of errors over one step, at most


class Enclosed(NamedTuple):
    path: Trajectory  # whose start and controls it is about
    curve: Curve
    end: Float[np.ndarray, " 1+n"]
    radius: Float[np.ndarray, "n steps"]
    end_radius: States
    needed: States  # the tube that was relied on
    holds: bool  # whether the aim's was wider. If not, nothing is shown


class _Bounded(NamedTuple):
    curve: Float[np.ndarray, "steps degree+1 1+n+m"]
    is_rough: Bool[np.ndarray, " steps"]
    growth: Float[np.ndarray, " steps"]
    transfer: Transfer


class Integrator:
    def __init__(self, model: Model, guide: Guide, budget: Budget) -> None:
        self.model, self.guide, self.budget = model, guide, budget
        budget.spend(min(model.size, FEW) * work_of(model.dynamics) / 2, 0)
        self.rates = Expressions(model.dynamics, 1 + model.size + model.system.controls.size)
        self.switches, self.jacobian = Switches(model), Jacobian(model)

    def enclose(self, path: Trajectory, nodes: np.ndarray, aim: Aim) -> Enclosed:
        """`nodes` are columns `(t, x)`, about where the path is at those times."""
        steps = Steps.of(path, nodes)
        size, end, done = self.model.size, steps.end[:, -1], []
        most_steps = min(_MOST_STEPS, _MOST_ENTRIES // size**2)
        if self.model.is_large:
            steps = steps.thinned(most_steps // 4)
            if len(steps.lengths) > most_steps:
                raise NoEnclosureError("it has too many states to be enclosed")
        while True:
            bounded, parts = self._bound(steps, aim, end[0])
            done += bounded
            if not (is_divided := parts > 1).any():
                break
            count = sum(len(some.growth) for some in done) + parts[is_divided].sum()
            if count > most_steps:
                raise NoEnclosureError(
                    "it is too stiff, or too long, to be enclosed", steps.begin[0, is_divided]
                )
            self.budget.spend(1, _COST_OF_A_NODE * int(is_divided.sum()))
            steps = steps.pick(is_divided).divided(parts[is_divided], self.guide)
            if not np.isfinite(steps.begin).all():
                raise NoEnclosureError("the integrator failed on a part of it")
        order = np.argsort(np.concatenate([some.curve[:, 0, 0] for some in done]))
        curve, is_rough, growth, *fields = (
            np.concatenate(parts)[order]
            for parts in zip(*((*b[:3], *b.transfer) for b in done), strict=True)
        )
        transfer = Transfer(*fields)
        blocks = np.clip(2 * growth.sum(), _FEWEST_BLOCKS, _MOST_GENERATORS / size)
        at_nodes = radii(transfer, int(blocks), self.model.outset and self.model.outset.radius)
        radius = (Magnitude.of(transfer.gain).times(at_nodes[:-1]) + transfer.swell).upper
        needed = np.where(is_rough[:, None], at_nodes[:-1], radius).max(axis=0)
        needed = np.where(np.isfinite(radius.sum(axis=0) + at_nodes[-1]), needed, np.inf)
        curve, holds = np.moveaxis(curve, 0, -1), bool(np.all(needed < aim.tube))
        return Enclosed(path, curve, end, radius.T, at_nodes[-1], needed, holds)

    def _bound(self, steps: Steps, aim: Aim, duration: float) -> tuple[list[_Bounded], np.ndarray]:
        """The steps that will do as they are, and into how many parts each is to be divided."""
        model, count, lengths = self.model, len(steps.lengths), steps.lengths
        self.budget.spend(self.jacobian.length + self.rates.length, count)
        self.budget.spend(_COST_OF_A_STEP * model.size, count)
        self.budget.spend(model.is_large * _COST_OF_ITS_MATRICES * model.size**3 * count / 1000, 0)
        curve, error = steps.curve(self.guide), aim.error[:, None]
        around = np.r_[0, aim.tube, np.zeros(model.system.controls.size)][:, None]
        tube = along(curve, Pieces.whole(np.arange(count)), around)
        linear = self.jacobian(tube, lengths)
        growth, is_bounded = linear.growth(), np.isfinite(linear.size).all(axis=(1, 2))
        is_rough = ~is_bounded | (self.switches.first_in_doubt(tube.boxes) >= 0)
        is_final = lengths < _ULPS * np.spacing(steps.end[0]) + NEGLIGIBLE**0.5
        parts = np.where(is_rough | is_final, 1, np.ceil(np.fmin(growth / aim.growth, MOST_PARTS)))
        by_time, bounded = error * lengths / duration, []
        if len(own := np.flatnonzero(~is_rough & (parts <= 1))):
            allowed = Allowance(by_time[:, own], _FOR_A_STEP * error, _FOR_A_PIECE * error)
            bound, excess = defects(model.system, self.rates, curve[..., own], allowed, self.budget)
            is_good = (excess <= 1) & np.isfinite(bound).all(axis=0)
            is_rough[own] = ~is_good & (is_final[own] | (excess <= 1))
            parts[own] = np.where(is_good, 1, np.ceil(np.cbrt(excess)).clip(2, MOST_PARTS / 2))
            own, bound = own[is_good], bound[:, is_good]
            terms, moves = curve[1:, 1 : 1 + model.size, own], steps.moves[:, own]
            jump = (MidRad.of(terms).sum(0) - MidRad.rounded(moves)).magnitude
            transfer = smooth_transfer(linear.pick(own), bound.T, jump.T, aim.tube)
            bounded.append(_Bounded(_by_step(curve, own), is_rough[own], growth[own], transfer))
        if len(own := np.flatnonzero(is_rough)):
            self.budget.spend(model.size * self.rates.length, len(own))
            transfer, is_brief = self.switches.rough_transfer(steps.pick(own), aim.tube)
            is_good = np.all(by_time[:, own] + error >= transfer.swell.T, axis=0)
            is_good &= np.all(by_time[:, own] + _FOR_A_STEP * error >= transfer.offset.T, axis=0)
            is_good |= is_final[own] | is_brief
            if np.sum(~is_good) > _MOST_ROUGH:
                reason = "it rides on a switch or a singularity of the dynamics"
                raise NoEnclosureError(reason, steps.begin[0, own[~is_good]])
            parts[own], own = np.where(is_good, 1, _ROUGH_PARTS), own[is_good]
            transfer = Transfer(*(field[is_good] for field in transfer))
            chords = _by_step(steps.chords(), own)
            bounded.append(_Bounded(chords, is_rough[own], np.ones(len(own)), transfer))
        return bounded, parts.astype(int)


def _by_step(curve: Curve, chosen: np.ndarray) -> np.ndarray:
    return np.moveaxis(curve[..., chosen], -1, 0)
