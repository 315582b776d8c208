"""The ways to hand work to the team. Outside of one, the caller does it all.

The pieces must not depend on the number of cores. Then neither do the results.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from ..clock import Clock
from .team import Credit, Job, Kind, Team, current

Result = TypeVar("Result")

_FIRST_CREDIT = 2.0  # seconds for each thread
_INTEREST = 3.0  # work that was needed earns so much more; the cores would otherwise idle

_lookaheads: contextvars.ContextVar[list["Lookahead"]] = contextvars.ContextVar("lookaheads")


def _team() -> Team:
    return current.get() or Team(1)


def divided(function: Callable[..., Result], pieces: Iterable[Any]) -> list[Result]:
    """`function(piece)` for each, on this host's cores. It must be brief, and release the GIL."""
    never = Clock.endless()
    calls = [functools.partial(_timeless, function, piece) for piece in pieces]
    if len(calls) < 2 or _team().cores == 1:
        return [call(never) for call in calls]
    return list(_in_order([Job(call, never, Kind.LOCAL) for call in calls], never))


def dispatched(
    function: Callable[..., Result],
    pieces: Iterable[tuple[Any, ...]],
    clock: Clock,
    here: int | None = None,
) -> Iterator[Result]:
    """The portable `function(*piece, clock)` for each, on any host, until time runs out.

    Args:
        here: If this host has room for only so many at once, its threads take those and leave the
            rest to other hosts.
    """
    jobs = []
    for k, piece in enumerate(pieces):
        kind = Kind.PORTABLE if here is None else Kind.LOCAL if k < here else Kind.REMOTE
        jobs.append(Job(functools.partial(elsewhere, function, *piece), clock, kind))
    return _in_order(jobs, clock)


def elsewhere(function: Callable[..., Result], *arguments: Any) -> Result:
    """One portable call, which leaves this process if the job that makes it was handed on."""
    return _team().call(function, *arguments)


class Lookahead:
    """Jobs that will probably be needed. Spare cores do them early, as long as that has paid."""

    def __init__(self, clock: Clock, *, is_long: bool = False) -> None:
        """Long jobs are not for a caller that only wants to pass the time."""
        self.team, self.clock, self.credit = _team(), clock, Credit(0.0)
        self._kind = Kind.LONG if is_long else Kind.LIGHT
        self._threads, self._is_dropped = 0, False
        _lookaheads.get([]).append(self)

    @property
    def spare_cores(self) -> int:
        return self.team.spare_cores

    def submit(
        self, call: Callable[[Clock], Result], rank: float, after: Sequence[Job[Any]] = ()
    ) -> Job[Result]:
        """The lowest `rank` goes first. The call may use the results of the jobs in `after`."""
        job = Job(call, self.clock, self._kind, rank, self.credit, after)
        self._welcome()
        self.team.post([] if self._is_dropped else [job])
        return job

    def result(self, job: Job[Result]) -> Result | None:
        """`None` if time ran out."""
        self._welcome()
        self.team.end_lull()
        if not self.team.finish(job, None, self.clock):
            return None
        self.earn(job.seconds)
        return job.future.result()

    def earn(self, seconds: float) -> None:
        """So much work was foreseen rightly, whoever did it."""
        self.team.pay(self.credit, _INTEREST * seconds)

    def take_back(self, job: Job[Any]) -> bool:
        """Whether nobody had begun it. Then nobody will."""
        return self.team.withdraw(lambda other: other is job) > 0

    def _welcome(self) -> None:
        """Each thread brings some credit, and other hosts may join late."""
        joined, self._threads = self.team.size - self._threads, self.team.size
        self.team.pay(self.credit, _FIRST_CREDIT * joined)

    def drop(self) -> None:
        """None of its jobs will be needed."""
        self._is_dropped = True
        self.team.withdraw(lambda job: job.credit is self.credit)


@contextlib.contextmanager
def dropping_lookaheads() -> Iterator[None]:
    """For one run, among several that share a team."""
    made: list[Lookahead] = []
    token = _lookaheads.set(made)
    try:
        yield
    finally:
        _lookaheads.reset(token)
        for lookahead in made:
            lookahead.drop()


def _timeless(function: Callable[..., Result], piece: Any, _: Clock) -> Result:
    return function(piece)


def _in_order(jobs: list[Job[Result]], clock: Clock) -> Iterator[Result]:
    team = _team()
    with team.reserved():
        team.post(jobs)
        try:
            for job in jobs:
                if clock.expired() or not team.finish(job, jobs, clock):
                    return
                yield job.future.result()
        finally:
            team.withdraw(set(jobs).__contains__)
