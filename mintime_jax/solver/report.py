"""What users see of a run: its history, its status and its `Solution`."""

import dataclasses
import functools
import importlib.metadata
import platform
import types
from collections.abc import Mapping

import numpy as np

from ..loop.findings import Findings, Iterate
from ..loop.state import SolverState
from ..model.parameters import floats_of
from ..model.trajectory import Trajectory
from ..paths import miss
from ..paths.exactness import RESTS_ON_THE_TOLERANCE, rests_on_the_tolerance
from ..result.contents import as_solved
from ..result.cost import in_time
from ..result.records import Record, Status, relative_gap
from ..result.scene import make_scene
from ..result.solution import Solution
from ..runtime import devices
from ..runtime.version import __version__
from .advice import advice
from .estimate import value_of


class History:
    def __init__(self, earlier: Solution | None = None) -> None:
        self.records = [] if earlier is None else list(earlier.history)
        self.earlier_seconds = 0.0 if earlier is None else earlier.seconds

    def seconds(self, solver: SolverState) -> float:
        return self.earlier_seconds + solver.task.clock.elapsed

    def note(self, method: str, found: Findings, solver: SolverState) -> Record:
        """Without an iterate of its own, a step repeats the last."""
        iterate = found.iterate or Iterate()
        if found.iterate is None and self.records:
            iterate = Iterate(*(getattr(self.records[-1], name) for name in Iterate._fields))
        bounds = solver.bracket.lower_bound, solver.bracket.upper_bound
        record = Record(found.stage, self.seconds(solver), *iterate, *bounds, method=method)
        self.records.append(record)
        return self.records[-1]


def status_of(solver: SolverState) -> Status:
    task, bracket = solver.task, solver.bracket
    if bracket.dispute:
        return Status.INCONSISTENT
    if relative_gap(bracket.lower_bound, bracket.upper_bound) <= task.options.gap:
        return Status.CERTIFIED
    if bracket.path is None and bracket.lower_bound >= task.model.horizon:
        return Status.UNREACHABLE
    if task.clock.stopped():
        return Status.INTERRUPTED
    if solver.obstacle and bracket.path is not None:
        return Status.UNSUPPORTED
    if task.clock.expired() or solver.is_cut_short:
        return Status.TIME_LIMIT
    if bracket.path is None:
        return Status.NO_TRAJECTORY
    return Status.ESTIMATED if task.options.certifier is None else Status.GAP_OPEN


def make_solution(solver: SolverState, history: History, status: Status) -> Solution:
    task, bracket, (value, estimate) = solver.task, solver.bracket, value_of(solver)
    remarks = [*advice(solver, status, history.records), bracket.dispute]
    if bracket.path is None and solver.attempt is not None:
        remarks.append(miss.describe(task.model, solver.attempt))
    if bracket.path is not None:
        remarks.append(bracket.path.caveat)
        remarks.append(RESTS_ON_THE_TOLERANCE * rests_on_the_tolerance(task.model, bracket.path))
    remarks += [bracket.objection, devices.distrust]
    solution = Solution(
        lower_bound=bracket.lower_bound,
        upper_bound=bracket.upper_bound,
        estimate=estimate,
        status=status,
        message=" ".join(filter(None, remarks)),
        trajectory=None if bracket.path is None else bracket.path.trajectory,
        attempt=_attempt(solver),
        history=tuple(history.records),
        seconds=history.seconds(solver),
        options=types.MappingProxyType(task.options.plain()),
        environment=_environment(),
        _value=value,
        _certificate=bracket.certificate,
        _scene=make_scene(task.model),
        _model=task.model,
        _has_terminal_cost=bool(task.model.terminal_cost),
        _parameters=floats_of((task.model.in_time or task.model).problem),
    )
    if task.model.in_time is None:
        return solution
    solution, seconds = in_time(solution), history.seconds(solver)  # that took some too
    by_cost = dataclasses.replace(as_solved(solution), seconds=seconds)
    return dataclasses.replace(solution, seconds=seconds, _by_cost=by_cost)


def _attempt(solver: SolverState) -> Trajectory | None:
    """As far as it could be integrated."""
    if solver.bracket.path is not None or solver.attempt is None:
        return None
    path = solver.attempt.trajectory
    count = int(np.cumprod(np.isfinite(path.xs).all(axis=1)).sum())
    ts, xs, us = path.ts[:count], path.xs[:count], path.us[: count - 1]
    return dataclasses.replace(path, ts=ts, xs=xs, us=us, is_proved=False) if count > 1 else None


def _environment() -> Mapping[str, str]:
    return types.MappingProxyType(_versions() | {"device": devices.description()})


@functools.cache
def _versions() -> dict[str, str]:
    versions = {
        name: importlib.metadata.version(name)
        for name in ("jax", "numpy", "scipy", "diffrax", "qpax")
    }
    ours = {"mintime_jax": __version__, "python": platform.python_version()}
    return ours | versions
