"""The rounds of splines for a region, judged by the paths from its sampled starts."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ..certify.memory import Memory
from ..certify.splines.cover import rates_of
from ..certify.splines.proof import Scope, Subsolution
from ..errors import UnsupportedError
from ..expression.calculus import variables
from ..loop.options import Options
from ..methods.splines.axes import most_axes, needed
from ..methods.splines.rounds import Leg, Rounds, Schedule, legs_along
from ..model.model import Model
from ..model.trajectory import Trajectory
from ..paths.replay import replayed
from ..result.records import relative_gap
from ..result.scene import make_scene
from ..result.solution import Solution
from ..runtime.clock import Clock
from ..witness.region import bounds_along, cost_of, is_contradicted

_BEYOND = 2.0  # times the longest sampled path: the horizon, if the time matters
_REFUSED = "A proof was refused, as a sampled path is faster. Please report this."


@dataclasses.dataclass(frozen=True)
class RegionSearch:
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
            return (), 1.0, [_REFUSED]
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
                gap = self._gap(rounds.layers[0])
                schedule = schedule.after(rounds, self.options.time_limit)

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
        evenly = np.full(len(self.aims), 1 / len(self.aims))
        return [Leg(np.vstack(seen), self.aims, evenly), *legs[1:]]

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
