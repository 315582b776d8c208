"""Finding a problem's own scales, by watching random controls over ever longer times."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..model.domain import Boxes
from ..model.model import Model
from ..model.system import System
from ..runtime.clock import Clock
from .rollout import SEGMENTS, Plan, Units, batch_size, integrate, random_controls, target_residuals

MOST_SUBSTEPS = 256
_GENTLE = 1e-8  # a relative error that stays below 1% with steps thirty times as long
_MOST_TRIALS = 48
_ACCURATE = 1e-3  # of a rollout, relative to how far it goes
_KINKED = 2e-2  # an error that will do where halving the step barely helps
_FAR_SHORT = 0.05  # a coverage
_GOOD_ENOUGH = 0.7  # of the best coverage
_LOST = 8.0  # times a state's way, in the wrong direction
_DEAR = 32  # substeps, which are worth a longer trial only while the coverage grows
_PROBES = 64


class Scales(NamedTuple):
    units: Units
    substeps: int  # Runge-Kutta steps per check that keep a path of `units.time` accurate
    is_gentle: bool  # whether far longer steps would do as well


class _Trial(NamedTuple):
    coverage: float
    time: float
    spread: np.ndarray
    substeps: int
    error: float


def explore(model: Model, rng: np.random.Generator, clock: Clock) -> Scales:
    """Take as the unit of time the shortest over which every coordinate nears the target.

    Each may do so on a different path, so this tends to fall short of the minimal time.
    """
    system, width, size = model.system, model.system.width, model.survey.size
    controls = random_controls(system, rng, SEGMENTS, batch_size(system))
    plain = plain_units(model)

    def run(time: float, substeps: int) -> np.ndarray:
        durations = np.full((SEGMENTS, controls.shape[-1]), time / SEGMENTS)
        return integrate(system, Plan(durations, controls), substeps)[1]

    needed = target_residuals(np, system, plain, np.zeros(1), system.start[:, None])[:, 0]
    sides = np.maximum(needed[: 2 * model.size], 0).reshape(2, -1).max(axis=0)
    time, substeps, worst = min(model.survey.time, model.horizon / 4), 1, np.inf
    trials: list[_Trial] = []
    while len(trials) < _MOST_TRIALS and not (trials and clock.expired()):
        states = run(time, substeps)
        spread = np.quantile(abs(states - states[:, :1]).max(axis=1), 0.8, axis=1)
        error = abs(run(time, 2 * substeps) - states).max(axis=1)
        before, worst = (
            worst,
            np.max(np.median(error, axis=1) / (np.minimum(spread, width) + 1e-9 * size)),
        )
        if not is_accurate(worst, before, _ACCURATE):
            if substeps < MOST_SUBSTEPS:
                substeps *= 2
                continue
            if trials:
                break
        coverage = _coverage(model, time, states, sides)
        trials.append(_Trial(coverage, time, spread, substeps, worst))
        is_stalled = len(trials) > 1 and _GOOD_ENOUGH * coverage <= trials[-2].coverage
        if coverage >= 1 or time >= model.horizon or (is_stalled and substeps >= _DEAR):
            break
        # Far short of the target, and with accuracy to spare, one doubling would show nothing new.
        factor = 4 if 0 < coverage < _FAR_SHORT and worst < _GENTLE else 2
        time, worst = min(factor * time, model.horizon), np.inf
    best = max(trial.coverage for trial in trials)
    good = [trial for trial in trials if trial.coverage >= _GOOD_ENOUGH * best > 0]
    _, time, spread, substeps, worst = good[0] if good else trials[min(12, len(trials) - 1)]
    state = np.minimum(np.fmax(sides, spread), width)
    state = np.where(state > 1e-9 * np.minimum(size, width), state, size)
    around = system.start[:, None] + state[:, None] * rng.uniform(-1, 1, (model.size, _PROBES))
    around = np.clip(around, system.lower[:, None], system.upper[:, None])
    points = np.vstack([rng.uniform(0, time, _PROBES), around])
    sizes = [_size(f.on_host, points, state) for f in (system.constraint, system.target_levels)]
    return Scales(Units(time, state, *sizes), substeps, substeps == 1 and worst < _GENTLE)


def states_seen(
    system: System, scales: Scales, horizon: float, rng: np.random.Generator, xs: np.ndarray | None
) -> Boxes:
    """The box of the rows `xs`, and of where random controls go in `horizon`. It proves nothing."""
    controls = random_controls(system, rng, SEGMENTS, batch_size(system))
    plans = Plan(np.full((SEGMENTS, controls.shape[-1]), horizon / SEGMENTS), controls)
    substeps = min(int(np.ceil(scales.substeps * horizon / scales.units.time)), MOST_SUBSTEPS)
    states = integrate(system, plans, substeps)[1].reshape(system.size, -1).T
    states = states if xs is None else np.vstack([states, xs])
    states = np.clip(np.nan_to_num(states), system.lower, system.upper)
    return Boxes(np.r_[0, states.min(axis=0)][None], np.r_[horizon, states.max(axis=0)][None])


def is_accurate(error: float, before: float, wanted: float) -> bool:
    """Whether to stop halving the step. Across a kink or a jump, halving it barely helps."""
    return error <= wanted or before / 5 < error < _KINKED


def plain_units(model: Model) -> Units:
    """All ones."""
    system, start = model.system, np.r_[0, model.system.start][:, None]
    rows = [len(levels.on_host(start)) for levels in (system.constraint, system.target_levels)]
    return Units(1.0, np.ones(model.size), *map(np.ones, rows))


def _coverage(model: Model, time: float, states: np.ndarray, sides: np.ndarray) -> float:
    """The share of its way to the target that the most backward condition has come."""
    system = model.system
    if sides.any():
        start = np.array(system.near_target(np, list(system.start)))
        direction = np.where(start < system.target_lower, 1, -1)[:, None, None]
        moved = direction * (states - states[:, :1])
        progress, needed = np.nan_to_num(moved).max(axis=(1, 2)), sides
        # Random controls may only ever lose ground, as a drone's do. That too shows the scale.
        lost = -np.nan_to_num(moved).min(axis=(1, 2))
        progress = np.where((progress == 0) & (lost >= _LOST * needed), needed, progress)
    else:
        ts = np.broadcast_to(np.linspace(0, time, states.shape[1])[:, None], states.shape[1:])
        levels = system.target_levels.on_host(np.stack([ts, *system.wrap(np, list(states))]))
        needed = levels[:, 0, 0]
        progress = needed - np.fmin.reduce(levels, axis=(1, 2))
    return float(np.min(progress[needed > 0] / needed[needed > 0], initial=1.0))


def _size(
    function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, state: np.ndarray
) -> np.ndarray:
    """How much each output changes over one unit of the state."""
    values = function(points)
    steps = np.vstack([np.zeros(len(state)), np.diag(state)]) / 10
    changes = abs(function(points[:, None] + steps[..., None]) - values[:, None]).max(axis=1)
    slope = 10 * np.median(np.nan_to_num(changes), axis=1)
    height = np.median(np.nan_to_num(abs(values)), axis=1)
    return np.where(slope > 1e-3 * height, slope, np.where(height > 0, height, 1.0))
