"""A strategy is anything that can move a bound.

Three examples. `Search` tries random controls, and leaves the promising ones as leads. `Polish`
turns leads into replayed paths. `Ladder` fits ever larger value functions, and proves them.

A strategy holds nothing but its settings. Its state goes into `step` and comes out again, and all
that it knows of the others is the `Standing`.
"""

import abc
import dataclasses
import enum
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from ..certify.bracket import Bracket
from ..certify.certificate import Certificate
from ..certify.path.replay import Replay
from ..paths.ground import Ground
from ..paths.motion import Motion
from ..paths.rollout import Plan
from ..result.solution import Solution
from ..value.function import ValueFunction
from . import miss
from .task import Task

State = TypeVar("State")


class Priority(enum.IntEnum):
    NONE = 0  # there is nothing to do, for now
    SPARE = 1  # it takes its share of the effort, but keeps no run going by itself
    SHARED = 2  # it takes its share, until the gap is met
    FIRST = 3  # it goes ahead of those, even if the gap is met


class Lead(NamedTuple):
    """Something that may become a faster path."""

    plans: list[Plan] | None = None  # the most promising first
    sketch: Float[np.ndarray, "1+n points"] | None = None  # columns `(t, x)`, without controls
    controls: Float[np.ndarray, "count m"] | None = (
        None  # single ones, that may be better somewhere
    )
    motion: Motion | None = None  # states and controls that nearly arrive, clear of obstacles
    is_from_search: bool = False  # then their segments already suit the polish
    is_first_look: bool = False  # a better route may yet turn up, so polish no more than needed


class Estimate(NamedTuple):
    """The value function to show to users. It proves nothing."""

    value: ValueFunction
    at_start: float
    promise: float  # the best bound that sampling suggests; never reported


class Iterate(NamedTuple):
    """The fields of a `Record` that describe a fit."""

    degree: int = 0
    basis_size: int = 0
    estimate: float = 0.0
    violation: float = 0.0


class Findings(NamedTuple):
    """What one step found.

    Attributes:
        effort: In nominal seconds, worked out from counts of iterations and boxes. Real seconds
            would make the order of steps, and so the result, differ from run to run.
        stage: That of the step's `Record` in the history. Without one it leaves no record.
        path: One that its replay did not accept only serves to explain a failure.
        certificate: It counts only if it passes its checker.
        outlook: The lower bound that the strategy has of its own, or expects to prove. It may
            be on its way to closing the gap long before it holds the best bound.
        obstacle: Why nothing can be proved.
        is_cut_short: Whether the strategy gave up for lack of time.
        verdict: The bracket's own path, after a further attempt to prove it.
    """

    effort: float
    stage: str = ""
    path: Replay | None = None
    certificate: Certificate | None = None
    lead: Lead | None = None
    estimate: Estimate | None = None
    iterate: Iterate | None = None
    outlook: float = 0.0
    obstacle: str = ""
    is_cut_short: bool = False
    verdict: Replay | None = None


@dataclasses.dataclass(frozen=True)
class Standing:
    """What all strategies have found so far."""

    task: Task
    bracket: Bracket = dataclasses.field(default_factory=Bracket)
    leads: tuple[Lead, ...] = ()
    estimate: Estimate | None = None
    obstacle: str = ""
    is_cut_short: bool = False
    attempt: Replay | None = None  # the nearest miss
    informed: Ground | None = None  # the task's, with the thin walls that attempts have run into

    def after(self, found: Findings) -> "Standing":
        task, certifier = self.task, self.task.options.certifier or "taylor"
        bracket = self.bracket if found.verdict is None else self.bracket.revised(found.verdict)
        path = bracket.judged(task.model, found.path)
        misses = [one for one in (self.attempt, path, found.verdict) if one and not one.ok]
        is_blocked = path is not None and path.arrives and not path.ok
        informed = self.ground.informed_by(path) if path and is_blocked else None
        return Standing(
            task,
            bracket.narrowed(task.model, path, found.certificate, task.clock, certifier),
            self.leads if found.lead is None else (*self.leads, found.lead),
            found.estimate or self.estimate,
            self.obstacle or found.obstacle,
            self.is_cut_short or found.is_cut_short,
            min(misses, key=miss.distance, default=None),
            informed or self.informed,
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
        return share * self.horizon

    @property
    def is_met(self) -> bool:
        return self.reached >= self.goal


class Strategy(abc.ABC, Generic[State]):
    name: ClassVar[str]
    share: ClassVar[float] = 1.0  # of the effort, relative to the others, while none is gaining
    handicap: ClassVar[float] = (
        0.0  # the effort per share that the others get before its first step
    )

    def applies(self, task: Task) -> bool:
        return True

    @abc.abstractmethod
    def begin(self, task: Task) -> State:
        """The first state. It should cost next to nothing."""

    @abc.abstractmethod
    def priority(self, state: State, standing: Standing) -> Priority:
        """How much it wants the next step."""

    @abc.abstractmethod
    def step(self, state: State, standing: Standing) -> tuple[Findings, State]:
        """Do a bounded piece of work."""

    def save(self, state: State) -> Mapping[str, np.ndarray]:
        """What a checkpoint should hold beside the solution."""
        return {}

    def resume(
        self, state: State, task: Task, saved: Mapping[str, np.ndarray], stored: Solution
    ) -> State:
        """Go on from a checkpoint. If another release wrote it, `saved` may lack entries."""
        return state

    def lend(self, state: State, standing: Standing) -> Any:
        """What would help the run for a neighbouring start. No bound carries over."""
        return None

    def borrow(self, state: State, loan: Any) -> State:
        """Begin with what `lend` gave in another run."""
        return state
