"""All that a strategy knows of the others."""

import dataclasses
import math

from ..certify.track.proof import TrackCertificate
from ..certify.tube.proof import TubeCertificate
from ..gate import Bracket
from ..paths import miss
from ..paths.ground import Ground
from ..simulation.simulate import SimulatedPath
from .findings import Estimate, Findings, WarmStart
from .task import Region, Task

NEAR = 1e-3  # a gap that leaves a path no room to be refined, however wide a gap was asked for
_POOR = 0.97
_NEARLY_ALL = 0.85  # of the horizon


@dataclasses.dataclass(frozen=True)
class SolverState:
    """What all strategies have found so far."""

    task: Task
    bracket: Bracket = dataclasses.field(default_factory=Bracket)
    warm_starts: tuple[WarmStart, ...] = ()
    estimate: Estimate | None = None
    obstacle: str = ""
    is_cut_short: bool = False
    has_searched: bool = False
    attempt: SimulatedPath | None = None  # the nearest miss
    informed: Ground | None = None  # the task's, with the thin walls that attempts have run into
    # The last of each kind. Their boxes hold the paths, whoever has the best bound.
    swept: TrackCertificate | None = None
    tube: TubeCertificate | None = None
    limit: str = ""

    def after(self, found: Findings) -> "SolverState":
        task, certifier = self.task, self.task.options.certifier or "taylor"
        bracket = self.bracket if found.verdict is None else self.bracket.revised(found.verdict)
        path = bracket.judged(task.model, found.path)
        misses = [one for one in (self.attempt, path, found.verdict) if one and not one.ok]
        is_blocked = path is not None and path.arrives and not (path.ok or path.parts)
        informed = self.ground.informed_by(path) if path and is_blocked else None
        bracket = bracket.narrowed(task.memory, path, found.certificate, task.clock, certifier)
        # Without a path the witness would have to wait for the integrator, so it looks at the end.
        if bracket is not self.bracket and bracket.path is not None:
            bracket = task.witness.sifted(bracket, self.bracket.certificate)
        return SolverState(
            task,
            bracket,
            self.warm_starts if found.warm_start is None else (*self.warm_starts, found.warm_start),
            found.estimate or self.estimate,
            self.obstacle or found.obstacle,
            self.is_cut_short or found.is_cut_short,
            self.has_searched or found.has_searched,
            min(misses, key=miss.distance, default=None),
            informed or self.informed,
            found.certificate if isinstance(found.certificate, TrackCertificate) else self.swept,
            found.certificate if isinstance(found.certificate, TubeCertificate) else self.tube,
            self.limit or found.limit,
        )

    @property
    def ground(self) -> Ground:
        return self.informed or self.task.ground

    @property
    def can_prove(self) -> bool:
        return self.task.options.certifier is not None and not self.obstacle

    @property
    def promise(self) -> float:
        return max(self.bracket.lower_bound, self.estimate.promise if self.estimate else 0.0)

    @property
    def reached(self) -> float:
        """The lower bound; or, where there can be no proof, what stands in for it."""
        return self.bracket.lower_bound if self.can_prove else self.promise

    @property
    def horizon(self) -> float:
        """The path's time. Without a path, the first of ever longer ones that is not ruled out."""
        if self.bracket.path is not None:
            return self.bracket.upper_bound
        horizons = self.task.trial_horizons
        return next((horizon for horizon in horizons if horizon > self.reached), horizons[-1])

    @property
    def goal(self) -> float:
        """The lower bound that would end the run, or show that the horizon is too short."""
        # A hair more than was asked for, so that rounding cannot leave the gap open.
        share = 1.0 if self.bracket.path is None else 1 - 0.999 * self.task.options.gap
        return min(share * self.horizon, self.task.aim)

    @property
    def has_aim(self) -> bool:
        """Without a path or a horizon, no time is worth ruling out for its own sake."""
        return self.bracket.path is not None or self.task.model.horizon < math.inf

    def region(self, goal: float) -> Region:
        """All strategies share that of the whole horizon. A much shorter one is tighter."""
        horizon = self.horizon if goal > _NEARLY_ALL * self.horizon else goal
        return self.task.region(horizon, has_path=self.bracket.path is not None)

    def is_within(self, gap: float) -> bool:
        return self.bracket.lower_bound >= (1 - gap) * self.bracket.upper_bound

    def lacks_estimate(self, bound: float) -> bool:
        """Whether the one that is shown falls so far short of it that a rough one is better."""
        return self.estimate is None or self.estimate.at_start < _POOR * bound

    @property
    def is_met(self) -> bool:
        if self.bracket.path is None and self.reached < min(
            self.task.least_last_horizon, self.task.aim
        ):
            return False  # a first goal would cost a search for the scales
        return self.reached > 0 and self.reached >= self.goal
