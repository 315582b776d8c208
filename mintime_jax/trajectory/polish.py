"""Local optimisation of a plan's controls and switching times, by SciPy's SLSQP.

One slack relaxes all constraints, at a steep price. Every subproblem then has a solution,
even where the target's conditions are dependent, as for a point on a sphere. Derivatives are
forward differences from one batched rollout, so kinks and callbacks do no harm.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from ..model.model import Model
from ..model.sets import Ball, counted_axes
from ..runtime.clock import Clock
from .shooting import Plan, Shot, Units, shoot

_STEP = 1e-7
_INSIDE = 2e-8  # how far into a target with an interior the path aims
_LONGEST_SHARE = 4.0  # of the mean segment; a longer one would exploit integration error


class Corrections(NamedTuple):
    """What a precise replay has taught about the cheap rollout."""

    substeps: int
    defects: np.ndarray | float = 0.0  # by state and check
    margins: np.ndarray | float = 0.0  # by path constraint and check


class Polished(NamedTuple):
    plan: Plan
    violation: float


def roll(model: Model, units: Units, plan: Plan, corrections: Corrections) -> Shot:
    """The cheap rollout of one plan."""
    one = Plan(*(array[..., None] for array in plan))
    return Shot(*(array[..., 0] for array in shoot(model.system, units, one, *corrections[:2])))


def polish(
    model: Model,
    units: Units,
    plan: Plan,
    corrections: Corrections,
    clock: Clock,
    *,
    iterations: int,
    retime: bool = True,
    hurry: bool = True,
) -> Polished:
    """Without `retime` segments keep their shares of the time; without `hurry`, just arrive."""
    result = Polished(plan, np.inf)
    price = 30.0 if hurry else 1e3
    for _ in range(4):
        program = _Program(model, units, result.plan, corrections, retime)
        before, (result, complete) = result, program.solve(clock, iterations, price, hurry)
        if result.violation < 1e-5 or clock.expired():
            break
        if complete:
            if not result.violation < 0.7 * before.violation:
                break
            price *= 20
    return result


class _Program:
    """The variables are the controls, the durations, a point of a ball target, and the slack."""

    def __init__(
        self, model: Model, units: Units, plan: Plan, corrections: Corrections, retime: bool
    ) -> None:
        self.model, self.units, self.plan, self.corrections = model, units, plan, corrections
        controls, target = model.system.controls, model.problem.target
        self.segments, self.axes, self.retime = len(plan.durations), controls.continuous, retime
        self.half = np.maximum(controls.upper - controls.lower, 1e-300)[self.axes] / 2
        self.mean = plan.time / self.segments
        self.ball = target if isinstance(target, Ball) and target.radius > 0 else None
        steering = (plan.controls[:, self.axes] - controls.center[self.axes]) / self.half
        timing = plan.durations / self.mean if retime else np.array([self.segments**0.5])
        self.steering, self.shot_size = steering.size, steering.size + timing.size
        shot = roll(model, units, plan, corrections)
        self.watched = shot.path + corrections.margins > -0.1
        aim = np.zeros(0)
        if self.ball is not None:
            aim = self._offsets(shot.states[:, -1]) / self.ball.radius
            aim /= max(np.linalg.norm(aim), 1)
        self.first = np.concatenate([steering.ravel(), timing, aim, [0.0]])
        # A ball's own constraint makes bounds on its axes redundant, and SLSQP slow.
        free = np.isin(self.axes, [i for ball in controls.balls for i in ball])
        reach = np.tile(np.where(free, np.inf, 1.0), self.segments)
        longest = np.maximum(_LONGEST_SHARE, timing) if retime else 3 * timing
        shortest = 0 * timing if retime else timing / 8
        self.lower = np.concatenate([-reach, shortest, np.full(aim.size, -np.inf), [0]])
        self.upper = np.concatenate([reach, longest, np.full(aim.size + 1, np.inf)])
        grid = np.arange(self.steering).reshape(self.segments, -1)
        self.discs = [row for b in controls.balls for row in grid[:, np.isin(self.axes, b)]]
        self.discs += [self.shot_size + np.arange(aim.size)] if aim.size else []
        self.cached: tuple[bytes, np.ndarray, np.ndarray] | None = None

    def _offsets(self, x: np.ndarray) -> np.ndarray:
        assert self.ball is not None
        axes, center = counted_axes(self.ball, self.model.size)
        return (np.array(self.model.system.near_target(np, list(x)))[axes].T - center).T

    def plans(self, z: np.ndarray) -> Plan:
        """One plan for each column of `z`."""
        controls = np.repeat(self.plan.controls[..., None], z.shape[1], -1)
        steering = z[: self.steering].reshape(self.segments, -1, z.shape[1])
        center = self.model.system.controls.center[self.axes]
        controls[:, self.axes] = center[:, None] + self.half[:, None] * steering
        timing = z[self.steering : self.shot_size]
        if self.retime:
            return Plan(timing * self.mean, controls)
        return Plan(self.plan.durations[:, None] * timing / self.segments**0.5, controls)

    def residuals(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values that must be `<= 0`, without the slack, and their Jacobian."""
        if self.cached is not None and self.cached[0] == z.tobytes():
            return self.cached[1:]
        size, system = self.shot_size, self.model.system
        steps = np.where(z[:size] > 0.5, -_STEP, _STEP)
        shifts = np.eye(size, size + 1) * steps[:, None]
        shot = shoot(system, self.units, self.plans(z[:size, None] + shifts), *self.corrections[:2])
        path = (shot.path + np.asarray(self.corrections.margins)[..., None])[self.watched]
        aim = z[size:-1]
        if self.ball is None:
            room = np.tile((system.target_upper - system.target_lower) / self.units.state / 2, 2)
            inside = np.minimum(np.pad(room, (0, len(shot.target) - len(room)), constant_values=1), _INSIDE)
            ends, by_aim = shot.target + inside[:, None], np.zeros((len(inside), 0))
        else:
            unit = self.units.state[counted_axes(self.ball, system.size)[0]]
            radius = max(self.ball.radius - _INSIDE * unit.max(), self.ball.radius / 2)
            error = (self._offsets(shot.states[:, -1]) - radius * aim[:, None]) / unit[:, None]
            ends = np.vstack([error, -error])
            by_aim = np.vstack([-np.diag(radius / unit), np.diag(radius / unit)])
        rows = np.nan_to_num(np.vstack([ends, path]), nan=1e3).clip(-1e6, 1e6)
        jacobian = np.zeros((len(rows), len(z)))
        jacobian[:, :size] = (rows[:, :size] - rows[:, -1:]) / steps
        jacobian[: len(ends), size:-1] = by_aim
        self.cached = (z.tobytes(), rows[:, -1], jacobian)
        return self.cached[1:]

    def room(self, z: np.ndarray) -> np.ndarray:
        return np.r_[z[-1] - self.residuals(z)[0], [(1 - z[d] @ z[d]) / 2 for d in self.discs]]

    def room_jacobian(self, z: np.ndarray) -> np.ndarray:
        relaxed, round_ = -self.residuals(z)[1], np.zeros((len(self.discs), len(z)))
        relaxed[:, -1] = 1
        for row, disc in zip(round_, self.discs, strict=True):
            row[disc] = -z[disc]
        return np.vstack([relaxed, round_])

    def solve(
        self, clock: Clock, iterations: int, price: float, hurry: bool
    ) -> tuple[Polished, bool]:
        """The result, and whether every constraint that it breaks was being watched."""
        # Scaled so that a segment's control has curvature near 1, which is where BFGS starts.
        cost = np.zeros(len(self.first))
        cost[self.steering : self.shot_size] = hurry * (1 if self.retime else self.segments**0.5)
        cost[-1] = price * self.segments
        first = np.clip(self.first, self.lower, self.upper)
        first[-1] = max(self.residuals(first)[0].max(), 0)
        best: list[Any] = [cost @ first, first]
        history: list[float] = []

        def watch(z: np.ndarray) -> None:
            outside = sum(max(z[disc] @ z[disc] - 1, 0) for disc in self.discs)
            merit = cost[:-1] @ z[:-1] + cost[-1] * max(self.residuals(z)[0].max(), 0) + outside
            if merit < best[0]:
                best[:] = merit, z.copy()
            history.append(best[0])
            stalled = len(history) > 20 and history[-20] - history[-1] < 2e-6 * self.segments
            if stalled or clock.expired():
                raise StopIteration

        last = minimize(
            lambda z: cost @ z,
            first,
            jac=lambda z: cost,
            method="SLSQP",
            bounds=Bounds(self.lower, self.upper),
            constraints={"type": "ineq", "fun": self.room, "jac": self.room_jacobian},
            callback=watch,
            options={"maxiter": iterations, "ftol": 1e-6 if hurry else 1e-9},
        ).x
        if np.isfinite(last).all():
            with contextlib.suppress(StopIteration):
                watch(last)
        z = np.clip(best[1], self.lower, self.upper)
        durations, controls = (array[..., 0] for array in self.plans(z[:, None]))
        plan = Plan(durations, self.model.system.controls.strictly_inside(controls))
        if not plan.time > 1e-6 * self.plan.time:
            return Polished(self.plan, np.inf), True
        shot = roll(self.model, self.units, plan, self.corrections)
        path = shot.path + self.corrections.margins
        violation = np.max(np.nan_to_num([path.max(initial=0), shot.target.max()], nan=np.inf))
        return Polished(plan, float(violation)), not np.any(path[~self.watched] > 0)
