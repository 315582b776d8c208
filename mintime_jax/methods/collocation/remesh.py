"""A mesh in time that follows the solution.

By Pontryagin's principle the best control minimises `costate . f` at every instant. What a held
control loses against that minimum is what splitting its interval could gain.
"""

import numpy as np
from jaxtyping import Float

from ...paths.motion import NODES, Motion
from .transcription import Transcription

_CANDIDATES = 64
_ON_A_FACE = 1e-4  # units
_NUDGE = 1e-2  # of a control's range; a lattice is too coarse to show a smooth optimum's drift
_DIFFERENCE = 1e-3 * _NUDGE
_BETTER = 1e-3  # of its own cost, for another control to replace the held one


def control_losses(
    problem: Transcription, motion: Motion, multipliers: np.ndarray, extra: np.ndarray
) -> tuple[Float[np.ndarray, " intervals"], Float[np.ndarray, "intervals m"]]:
    """Each interval's loss, relative to the time; and its best held control, or an `extra` one."""
    controls = problem.model.system.controls
    count, weights = len(motion.controls), -multipliers[problem.equations]
    weights = (weights * motion.durations[:, None, None]).transpose(2, 0, 1)

    def costs(us: Float[np.ndarray, "m options intervals 3"], slack: float = 0.0) -> np.ndarray:
        nodes = motion.nodes[:, 1:].transpose(2, 0, 1)[:, None]
        us = np.broadcast_to(us, (*us.shape[:2], count, 3))
        points = np.concatenate([np.broadcast_to(nodes, (len(nodes), *us.shape[1:])), us])
        is_allowed = np.all(problem.model.system.mixed.on_host(points) <= slack, axis=0)
        with np.errstate(invalid="ignore"):
            return np.where(is_allowed, 0, np.inf) + np.nan_to_num(
                np.sum(weights[:, None] * problem.rates(points), axis=0), nan=np.inf
            )

    lattice = np.vstack([controls.lattice(controls.continuous, _CANDIDATES), extra]).T
    held = motion.controls.T[:, None, :, None]
    own, others = costs(held, np.inf)[0], costs(lattice[..., None, None])
    best = np.minimum(own, others.min(axis=0))
    steps = np.diag(problem.half)[:, controls.continuous, None, None]
    slopes = (costs(held + _DIFFERENCE * steps, np.inf) - own) / _DIFFERENCE
    downhill = -np.einsum(
        "mc,cks->mks", steps[..., 0, 0], np.nan_to_num(slopes, posinf=0, neginf=0)
    )
    downhill /= np.linalg.norm(downhill.T / problem.half, axis=2).T + 1e-300
    reach = _NUDGE * 3.0 ** np.arange(-1, 5)[:, None, None]
    nudged = np.stack(controls.project(np, list(held + reach * downhill[:, None])))
    best = np.minimum(best, costs(nudged).min(axis=0))
    totals = others.sum(axis=2)
    is_better = totals.min(axis=0) < own.sum(axis=1) - _BETTER * abs(own.sum(axis=1))
    losses = np.where(_rides_a_face(problem, motion), 0, (own - best).sum(axis=1))
    return losses, np.where(is_better[:, None], lattice.T[totals.argmin(axis=0)], motion.controls)


def _rides_a_face(problem: Transcription, motion: Motion) -> np.ndarray:
    """With both its neighbours. There the costate jumps about, and the principle says nothing."""
    system, xs = problem.model.system, motion.nodes[..., 1:]
    gaps = np.stack([xs - system.lower, system.upper - xs]) / problem.unit[1:]
    is_on = np.pad(np.all(abs(gaps) < _ON_A_FACE, axis=2), [(0, 0), (1, 1), (0, 0)], "edge")
    return np.any(is_on[:, :-2] & is_on[:, 1:-1] & is_on[:, 2:], axis=(0, 2))


def split(motion: Motion, pieces: np.ndarray) -> Motion:
    """The same motion, with each interval in this many equal pieces."""
    owners = np.repeat(np.arange(len(pieces)), pieces)
    places = np.arange(len(owners)) - np.searchsorted(owners, owners)
    shares = (places[:, None] + NODES) / pieces[owners, None]
    return Motion(motion.at(owners, shares), motion.controls[owners])
