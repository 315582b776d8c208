"""The threads that take jobs off the caller's hands. Behind each stands a core, here or elsewhere.

Whoever needs a job that nobody has begun does it itself. So a team of one core has no thread, and
does nothing that is not asked for.
"""

import contextlib
import contextvars
import dataclasses
import enum
import functools
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from typing import Any, Generic, Protocol, TypeVar

from ..aside import own_thread
from ..clock import Clock
from ..kernel import numerics
from ..messages import unpacked
from ..portable import is_light
from ..sharing import current
from .helper import Helper

Result = TypeVar("Result")

_GLANCE = 0.05  # seconds between looks at the clock, while waiting
_GRACE = 0.3  # seconds that a job gets to hand in what it has, once time is up
_WORTH_A_PROCESS = 0.2  # seconds of light calls; a helper takes about as long to start
_LULL = 0.5  # seconds without divided work, before the cores turn to work that may not be needed
_FEW = 4  # threads; with more, the caller would only keep the GIL from them by taking other jobs


class Worker(Protocol):
    @property
    def is_local(self) -> bool: ...

    def ask(self, function: Callable[..., Any], *arguments: Any) -> bytes:
        """The packed result of a portable call; or nothing, and then the asker makes it."""

    def close(self) -> None: ...


class Kind(enum.Enum):
    LOCAL = enum.auto()  # it releases the GIL, and cannot leave this process
    PORTABLE = enum.auto()  # likewise, but another host may do it
    REMOTE = enum.auto()  # likewise, but only another host should
    LIGHT = enum.auto()  # it holds the GIL, so it goes to a helper or to another host
    LONG = enum.auto()  # likewise, and it is always worth starting a helper for


@dataclasses.dataclass(eq=False)
class Credit:
    """The seconds of work that may yet be done before anyone has asked for it."""

    seconds: float


@dataclasses.dataclass(eq=False)
class Job(Generic[Result]):
    call: Callable[[Clock], Result]
    clock: Clock
    kind: Kind
    rank: float = -float("inf")  # the lowest is taken first
    credit: Credit | None = None  # with one, it is not yet known to be needed
    after: Sequence["Job[Any]"] = ()
    seconds: float = 0.0  # that it took
    future: Future[Result] = dataclasses.field(default_factory=Future)
    context: contextvars.Context = dataclasses.field(default_factory=contextvars.copy_context)


class _Own(threading.local):
    worker: Worker | None = None


_own = _Own()


class Team:
    def __init__(self, cores: int) -> None:
        self.cores, self.remote_cores, self.is_closed = cores, 0, False
        self.light_seconds, self._dividing, self._reserved_until = 0.0, 0, 0.0
        self._changed = threading.Condition()
        self._waiting: list[Job[Any]] = []
        self._members: list[tuple[threading.Thread, Worker]] = []
        for _ in range(cores - 1):
            self.take_on(Helper())

    @property
    def size(self) -> int:
        return len(self._members)

    @property
    def spare_cores(self) -> int:
        """Here and on other hosts."""
        return self.cores - 1 + self.remote_cores

    def take_on(self, worker: Worker) -> None:
        thread = threading.Thread(target=self._serve, args=[worker], name="mintime team")
        with self._changed:
            if not self.is_closed:
                self._members.append((thread, worker))
                thread.start()

    def close(self) -> None:
        with self._changed:
            self.is_closed = True
            self._waiting.clear()
            self._changed.notify_all()
        for _, worker in self._members:
            worker.close()
        for thread, _ in self._members:
            thread.join()

    def post(self, jobs: Sequence[Job[Any]]) -> None:
        with self._changed:
            self._waiting += jobs
            self._changed.notify_all()

    def withdraw(self, is_unwanted: Callable[[Job[Any]], bool]) -> int:
        with self._changed:
            count = len(self._waiting)
            self._waiting = [job for job in self._waiting if not is_unwanted(job)]
            return count - len(self._waiting)

    def pay(self, credit: Credit, seconds: float) -> None:
        with self._changed:
            credit.seconds += seconds
            self._changed.notify_all()

    @contextlib.contextmanager
    def reserved(self) -> Iterator[None]:
        """While the caller divides its own work, and for a lull after, this host's cores keep
        themselves free for it. A job that may not be needed could hold one for seconds.
        """
        if _own.worker is not None:
            yield
            return
        with self._changed:
            self._dividing += 1
        try:
            yield
        finally:
            with self._changed:
                self._dividing, self._reserved_until = self._dividing - 1, time.monotonic() + _LULL

    def end_lull(self) -> None:
        """The caller has turned to work that was foreseen."""
        with self._changed:
            self._reserved_until = 0.0
            self._changed.notify_all()

    def finish(self, job: Job[Any], siblings: Sequence[Job[Any]] | None, clock: Clock) -> bool:
        """Do it, or wait for it and do its siblings meanwhile; with `None`, any other job.

        False if the clock ran out first.
        """
        given_up_at = float("inf")
        while not job.future.done():
            if (is_late := clock.expired()) and time.monotonic() > given_up_at:
                return False
            given_up_at = min(given_up_at, time.monotonic() + _GRACE) if is_late else given_up_at
            with self._changed:
                if self.is_closed:  # a job that divides its own work has lost the pieces
                    raise CancelledError
                own = next((one for one in (job, *(siblings or ())) if one in self._waiting), None)
                if own is None and siblings is None and self.size < _FEW and not is_late:
                    own = self._best({*Kind} - {Kind.LONG})
                if own is None:
                    self._changed.wait(0 if job.future.done() else _GLANCE)
                    continue
                self._waiting.remove(own)
            self._run(own, own.clock)
        return True

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """A portable call, by the worker behind this thread if it has one."""
        if _own.worker is not None and (answer := _own.worker.ask(function, *arguments)):
            return unpacked(answer)
        if self.is_closed:
            raise CancelledError
        began = time.monotonic()
        result = function(*arguments)
        self.light_seconds += (time.monotonic() - began) * is_light(function)
        return result

    def divided(self, function: Callable[..., Result], pieces: list[Any]) -> list[Result]:
        if len(pieces) < 2 or self.cores == 1:
            return [function(piece) for piece in pieces]
        never, calls = Clock.endless(), (functools.partial(_timeless, function, p) for p in pieces)
        return list(self._in_order([Job(call, never, Kind.LOCAL) for call in calls], never))

    def dispatched(
        self, function: Callable[..., Result], pieces: Iterable[Any], clock: Clock, here: int | None
    ) -> Iterator[Result]:
        jobs = []
        for k, piece in enumerate(pieces):
            kind = Kind.PORTABLE if here is None else Kind.LOCAL if k < here else Kind.REMOTE
            jobs.append(Job(functools.partial(self.call, function, *piece), clock, kind))
        return self._in_order(jobs, clock)

    def _in_order(self, jobs: list[Job[Result]], clock: Clock) -> Iterator[Result]:
        with self.reserved():
            self.post(jobs)
            try:
                for job in jobs:
                    if clock.expired() or not self.finish(job, jobs, clock):
                        return
                    yield job.future.result()
            finally:
                self.withdraw(set(jobs).__contains__)

    def _best(self, kinds: set[Kind]) -> Job[Any] | None:
        allowed = (
            job
            for job in self._waiting
            if job.kind in kinds
            and (job.credit is None or job.credit.seconds > 0)
            and all(other.future.done() for other in job.after)
        )
        return min(allowed, key=lambda job: job.rank, default=None)

    def _serve(self, worker: Worker) -> None:
        _own.worker = worker
        own_thread()
        while (job := self._next(worker)) is not None:
            with numerics():
                # The user's `should_stop` is asked in their own thread alone.
                self._run(job, dataclasses.replace(job.clock, should_stop=lambda: self.is_closed))

    def _next(self, worker: Worker) -> Job[Any] | None:
        with self._changed:
            while not self.is_closed:
                kinds = {*Kind} - {Kind.REMOTE if worker.is_local else Kind.LOCAL}
                lull = _LULL if self._dividing else self._reserved_until - time.monotonic()
                if worker.is_local and lull > 0:
                    kinds -= {Kind.LIGHT, Kind.LONG}
                if worker.is_local and self.light_seconds < _WORTH_A_PROCESS:
                    kinds -= {Kind.LIGHT}
                if (job := self._best(kinds)) is not None:
                    self._waiting.remove(job)
                    return job
                self._changed.wait(lull if lull > 0 else None)
        return None

    def _run(self, job: Job[Any], clock: Clock) -> None:
        began = time.monotonic()
        try:
            report = functools.partial(job.future.set_result, job.context.run(job.call, clock))
        except Exception as error:
            report = functools.partial(job.future.set_exception, error)
        with self._changed:
            job.seconds = time.monotonic() - began
            if job.credit is not None:
                job.credit.seconds -= job.seconds
            report()
            job.call, job.after = _spent, ()  # they may hold large arrays
            self._changed.notify_all()


def _timeless(function: Callable[..., Result], piece: Any, _: Clock) -> Result:
    return function(piece)


def _spent(_: Clock) -> Any:
    raise RuntimeError("a job is done only once")


@contextlib.contextmanager
def team_of(cores: int) -> Iterator[Team]:
    """It serves all work within. Its threads and processes have ended afterwards."""
    token = current.set(team := Team(cores))
    try:
        yield team
    finally:
        current.reset(token)
        team.close()
