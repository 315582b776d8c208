"""The entry point for all starts in a box."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arithmetic.fitness import require_fit_devices
from ..certify.memory import Memory
from ..certify.splines.cover import rates_of
from ..certify.splines.proof import Scope, Subsolution
from ..errors import InputError, UnsupportedError
from ..expression.calculus import is_expressed, variables
from ..loop.options import Options, read_options
from ..methods.splines.axes import most_axes, needed
from ..methods.splines.rounds import Leg, Rounds, Schedule, legs_along
from ..model.build import build_model
from ..model.links import whole_states
from ..model.model import Model
from ..model.parameters import floats_of
from ..model.problem import Problem, require_problem
from ..model.sets import Box
from ..model.trajectory import Trajectory
from ..paths.replay import replayed
from ..result.contents import as_solved
from ..result.records import relative_gap
from ..result.region import Region
from ..result.region_file import costs_of
from ..result.scene import make_scene
from ..result.solution import Solution
from ..runtime.clock import Clock
from ..runtime.kernel import as_a_guest, library
from ..runtime.parallel.team import team_of
from ..witness.region import bounds_along, cost_of, is_contradicted
from .batch import solve_batch

_OPTIONS = ("gap", "time_limit", "seed", "cores", "should_stop")
_AIMS, _SAMPLES = 2**13, 16
_FOR_THE_PATHS = 0.35  # of the time, at most
_BEYOND = 2.0  # times the longest sampled path: the horizon, if the time matters


def solve_region(problem: Problem, region: Box, **options: Any) -> Region:
    """A proved lower bound from every state, made to be tight in `region`, and a feedback for that.

    Args:
        problem: Its own start plays no part.
        region: A finite box of starts. An infinite side stands for that of the problem's `states`.
        **options: `gap`, `time_limit`, `seed`, `cores` and `should_stop`, as for `solve`. The `gap`
            is met by the median at sampled starts.

    Raises:
        InputError: If an argument cannot be used. This happens before any long work.
    """
    settings = read_options(options)
    for name in sorted(options.keys() - {*_OPTIONS}):
        raise InputError(f"solve_region takes no `{name}`. Its options are {', '.join(_OPTIONS)}.")
    clock = Clock.start(settings.time_limit, settings.should_stop)
    require_fit_devices()
    with as_a_guest():
        model = build_model(require_problem(problem))
        box = _read_region(model, region)
        aims = _drawn(model, box, settings.seed)
        starts = aims[:_SAMPLES, 1 : 1 + len(box.lower)]
        seconds = max(_FOR_THE_PATHS * clock.remaining, 1e-3)
        shared = {name: getattr(settings, name) for name in ("seed", "cores", "should_stop")}
        sampled = solve_batch(
            problem, starts, methods=["collocation", "shooting"], time_limit=seconds, **shared
        )
        solved = [as_solved(own) for own in sampled if own.trajectory is not None]
        paths = tuple(own.trajectory for own in solved if own.trajectory is not None)
        with team_of(settings.core_count):
            found = _Search(model, aims, solved, paths, settings, clock)
            layers, gap, remarks = found.best()
        if missing := len(starts) - len(paths):
            remarks.append(f"No path was found from {missing} of {len(starts)} sampled starts.")
        plain = model.in_time or model
        return Region(
            region=box,
            gap=gap,
            message=" ".join(remarks),
            seconds=clock.elapsed,
            _layers=layers,
            _horizon=found.scope.horizon,
            _paths=paths,
            _costs=costs_of(model),
            _scene=make_scene(plain),
            _parameters=floats_of(plain.problem),
            _model=model,
        )


@dataclasses.dataclass(frozen=True)
class _Search:
    model: Model
    aims: np.ndarray
    solved: list[Solution]
    paths: tuple[Trajectory, ...]
    options: Options
    clock: Clock

    @property
    def unit(self) -> float:
        longest = max((own.upper_bound for own in self.solved), default=0.0)
        return longest or min(self.model.horizon, 8 * self.model.survey.time)

    @property
    def scope(self) -> Scope:
        is_autonomous = all(phase.is_autonomous for phase in self.model.phases)
        return Scope(
            math.inf if is_autonomous else min(_BEYOND * self.unit, self.model.horizon), True
        )

    def best(self) -> tuple[tuple[Subsolution, ...], float, list[str]]:
        """The splines, their gap, and remarks."""
        best, cause = None, "time ran out"
        for chosen in _projections(self.model):
            try:
                for rounds in self._rounds(chosen):
                    if best is None or rounds.fits[0].proved > best.fits[0].proved:
                        best = rounds
                    if self._gap(best.layers[0]) <= self.options.gap:
                        break
            except UnsupportedError as error:
                cause = str(error)
            if best is not None:
                break
        if best is None:
            return (), 1.0, [f"Nothing was proved, as {cause}."]
        if is_contradicted(self.model, best.layers[0], self.paths, self.scope.horizon):
            return (
                (),
                1.0,
                ["A proof was refused, as a sampled path is faster. Please report this."],
            )
        names = ["the time", *make_scene(self.model).state_names]
        left_out = ", ".join(names[i] for i in needed(self.model) if i not in best.variables)
        remark = f"The bound is that of a smaller problem, which leaves out {left_out}."
        return best.layers, self._gap(best.layers[0]), [remark] * bool(left_out)

    def _rounds(self, chosen: tuple[int, ...]) -> Iterator[Rounds]:
        memory, schedule, gap = Memory(self.model), Schedule(), 1.0
        rounds: Rounds | None = Rounds(memory, chosen, self.scope, self._legs(), self.unit)
        while schedule.left and rounds is not None:
            if rounds := rounds.after(schedule.seconds, gap, self.options.gap, self.clock):
                # The checker remembers its work, so this costs little.
                if not self.scope.holds(memory, rounds.layers, self.clock.with_grace()):
                    return
                yield rounds
                gap, schedule = (
                    self._gap(rounds.layers[0]),
                    schedule.after(rounds, self.options.time_limit),
                )

    def _legs(self) -> list[Leg]:
        rng, model = np.random.default_rng(self.options.seed), self.model
        paths = [
            replayed(own._model, path)
            for own, path in zip(self.solved, self.paths, strict=True)
            if own._model
        ]
        each = [legs_along(model, path, rng) for path in paths] or [legs_along(model, None, rng)]
        legs = [
            Leg(*map(np.concatenate, zip(*own, strict=True))) for own in zip(*each, strict=True)
        ]
        legs = [leg._replace(weights=leg.weights / len(each)) for leg in legs]
        seen = [self.aims, *(np.c_[path.ts, path.xs] for path in self.paths)]
        return [
            Leg(np.vstack(seen), self.aims, np.full(len(self.aims), 1 / len(self.aims))),
            *legs[1:],
        ]

    def _gap(self, first: Subsolution) -> float:
        gaps = [
            relative_gap(
                min(bounds_along(self.model, first, path)[0], self.scope.horizon),
                cost_of(self.model, path),
            )
            for path in self.paths
        ]
        return float(np.median(gaps)) if gaps else 1.0


def _projections(model: Model) -> list[tuple[int, ...]]:
    """The sets of axes to try. Best are those whose rates read nothing else."""
    order = needed(model)

    def is_closed(chosen: tuple[int, ...]) -> bool:
        read = set().union(*(variables(rates_of(phase, chosen)) for phase in model.phases))
        return all(i in chosen or i > model.size for i in read)

    sets = [(*sorted(order[:count]),) for count in range(min(len(order), most_axes()), 0, -1)]
    return sorted(sets, key=lambda chosen: not is_closed(chosen))


def _read_region(model: Model, region: Any) -> Box:
    plain = model.in_time or model
    if not isinstance(region, Box) or region.lower.shape != (plain.size,):
        raise InputError(f"region={region!r} must be a Box of the {plain.size} states.")
    if not all(
        phase.system.controls.is_bounded and is_expressed(phase.dynamics) for phase in model.phases
    ):
        raise InputError(
            "A region needs finite `controls`, and dynamics that a proof can read. "
            "`solve` says what is in the way."
        )
    given, whole = np.stack([region.lower, region.upper]), whole_states(plain)
    corners = np.where((plain.periods > 0) & np.isfinite(given), given, given.clip(*whole))
    if not np.isfinite(corners).all():
        raise InputError(f"region={region!r} must be finite, wherever `states` is not.")
    if np.any((plain.periods == 0) & ((given[0] > whole[1]) | (given[1] < whole[0]))):
        raise InputError(f"region={region!r} lies outside `states`.")
    return Box(*corners)


def _drawn(model: Model, box: Box, seed: int) -> np.ndarray:
    """Rows `(t, x)` that break no limit. Any first few are evenly spread too."""
    shares = library("scipy.stats.qmc").Sobol(len(box.lower), seed=seed).random(_AIMS)
    points = np.zeros((_AIMS, 1 + model.size))
    points[:, 1 : 1 + len(box.lower)] = box.lower + shares * (box.upper - box.lower)
    points[:, 1:] = model.system.confined(np, points[:, 1:].T).T
    if not (is_free := model.phases[0].is_free(points.T)).any():
        raise InputError(
            f"region={box!r} seems to lie within the obstacles, or to break the constraint."
        )
    return points[is_free]
