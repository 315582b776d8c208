"""The entry point for all starts in a box."""

from typing import Any

import numpy as np

from ..arithmetic.fitness import require_fit_devices
from ..errors import InputError
from ..expression.calculus import is_expressed
from ..loop.options import read_options
from ..model.build import build_model
from ..model.links import whole_states
from ..model.model import Model
from ..model.parameters import floats_of
from ..model.problem import Problem, require_problem
from ..model.sets import Box
from ..result.contents import as_solved
from ..result.region import Region
from ..result.region_file import costs_of
from ..result.scene import make_scene
from ..runtime.clock import Clock
from ..runtime.kernel import as_a_guest, library
from ..runtime.parallel.team import team_of
from .batch import solve_batch
from .region_search import RegionSearch

_OPTIONS = ("gap", "time_limit", "seed", "cores", "should_stop")
_AIMS, _SAMPLES = 2**13, 16
_FOR_THE_PATHS = 0.35  # of the time, at most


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
            found = RegionSearch(model, aims, solved, paths, settings, clock)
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
