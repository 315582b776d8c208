"""From the program's optimum to a replayed path."""

from collections.abc import Generator

import numpy as np

from ...certify.path.integrator import ACCURACY, SAMPLES
from ...certify.path.replay import Replay
from ...certify.path.samples import Accuracy, integrate
from ...paths.replays import replay_plan
from ...paths.rollout import Plan, snapped
from .program import Optimum, Program
from .settings import SETTINGS
from .switching import sharpened

_CLEAR = 1e-9  # widths: a peak or an error that the replay's tolerance covers
_NEAR = 1e-2  # widths from a limit: where a bulge gets a margin
_SAFETY = 1.5


def path_from(
    program: Program, optimum: Optimum, slope: float, precision: float
) -> Generator[None, None, Replay | None]:
    """The best that the replay accepts; or else the last attempt. It pauses after each program."""
    model, linear, attempt = program.model, program.plant.linear, None
    has_choices = bool(program.plant.inputs.weights)
    is_plain = linear.is_steady and optimum.levels.max(initial=-1) < -_NEAR
    if (is_plain or has_choices) and (plan := sharpened(program, optimum)) is not None:
        attempt = replay_plan(model, snapped(model, plan), optimum.start)
        if attempt.ok and attempt.time < optimum.time * (1 + precision):
            return attempt
    if has_choices:
        return attempt
    strict, time = program.strict(), optimum.time
    if linear.is_steady and not program.watched.any():
        attempt = replay_plan(model, plan_of(program, optimum), optimum.start)
        if attempt.ok:
            return attempt
    for _ in range(SETTINGS.most_corrections):
        strict.effort, found = 0.0, strict.solve(time)
        program.effort += strict.effort
        yield
        if found is None:
            break
        if not found.arrives:
            time *= 1 + min(_SAFETY * (1 - found.scale) / slope + precision / 8, 0.1)
        elif _is_true(strict, found):
            attempt = replay_plan(model, plan_of(program, found), found.start)
            if attempt.ok or not (attempt.arrives and linear.is_whole):
                break
            assert strict.margins is not None
            strict.margins = 4 * strict.margins + _inner(1e2 * _CLEAR * (found.levels > -_NEAR))
    return attempt


def plan_of(program: Program, optimum: Optimum) -> Plan:
    sets, inputs = program.plant.inputs, optimum.inputs
    return snapped(program.model, Plan(optimum.steps.lengths, sets.center + inputs @ sets.steer))


def _is_true(strict: Program, optimum: Optimum) -> bool:
    """Whether the motion is the true one, and keeps the limits between the samples too.

    If not, the program learns by how much.
    """
    assert strict.errors is not None and strict.margins is not None
    steps, is_true = optimum.steps, True
    levels = optimum.levels.reshape(*steps.times.shape, len(optimum.widths))
    if not strict.plant.linear.rates.is_constant:
        inputs, accuracy = (
            np.c_[optimum.inputs, np.ones(len(levels))],
            Accuracy(strict.unit, ACCURACY),
        )
        controls, stops = plan_of(strict, optimum).controls, np.zeros(0)
        true = integrate(strict.model, optimum.start, steps.knots, controls, stops, accuracy).even[
            1:
        ]
        errors = true[..., :: SAMPLES // SETTINGS.samples].transpose(1, 2, 0) - steps.at_places(
            optimum.states, inputs
        )
        is_true, strict.errors = (
            bool(np.all(abs(errors - strict.errors) <= _CLEAR * strict.unit)),
            errors,
        )
    before, here, after = levels[:, :-2], levels[:, 1:-1], levels[:, 2:]
    bends = np.maximum(2 * here - before - after, 1e-300)
    crests = np.clip((after - before) / (2 * bends), -1, 1)
    peaks = here + crests * (after - before) / 2 - crests**2 * bends / 2
    if peaks.max(initial=-1) <= _CLEAR:
        return is_true
    margins = _SAFETY * bends.max(axis=1) / 8 * (levels.max(axis=1) > -_NEAR)
    strict.margins = np.maximum(strict.margins, _inner(np.repeat(margins, levels.shape[1], axis=0)))
    return False


def _inner(margins: np.ndarray) -> np.ndarray:
    """The path's two ends may have to lie on a limit."""
    return np.pad(margins[1:-1], [(1, 1), (0, 0)])
