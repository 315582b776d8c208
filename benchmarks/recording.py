"""Where the seconds of a run on one core go, and which of them other cores could have taken."""

import collections
import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax

from mintime_jax.loop.loop import Worker
from mintime_jax.methods.collocation import ipopt
from mintime_jax.methods.tube import relaxation
from mintime_jax.runtime.kernel import Kernel
from mintime_jax.runtime.parallel.team import Job, Kind, Team
from mintime_jax.runtime.parallel.work import Lookahead

KINDS = ("compilation", "kernels", "outside solvers", "Python")


@dataclasses.dataclass
class Piece:
    """A job, as it ran. Its times are the caller's own: the seconds outside any job."""

    kind: Kind
    posted_at: float
    after: list["Piece"]  # among them, the one that posted it
    needed_at: float = 0.0
    seconds: float = 0.0
    divisible: float = 0.0  # the rest is the first process's, which checks what comes back


class Recording:
    def __init__(self) -> None:
        self.by_method: dict[str, dict[str, float]] = collections.defaultdict(collections.Counter)
        self.pieces: list[Piece] = []  # in the order in which they were needed
        self.began = self._last = time.perf_counter()
        self.seconds = self._in_jobs = 0.0
        self._step: dict[str, float] = collections.Counter()
        self._doing, self._running = ["Python"], list[Piece]()
        self._posted: dict[Job[Any], Piece] = {}

    @property
    def serial(self) -> float:
        return (self.seconds or time.perf_counter() - self.began) - self._in_jobs

    def charge(self, method: str) -> None:
        """All since the last step was this method's."""
        self._tick()
        self.by_method[method].update(self._step)
        self._step = collections.Counter()

    def timing(self, kind: str, function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def timed(*arguments: Any, **options: Any) -> Any:
            self._tick()
            self._doing.append(kind)
            try:
                result = function(*arguments, **options)
                return jax.block_until_ready(result) if kind == "kernels" else result
            finally:
                self._tick()
                self._doing.pop()

        return timed

    def compiled(self, event: str, seconds: float, **_: Any) -> None:
        """Nested traces would count twice, so tracing stays with the kernel that asked for it."""
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            self._step["compilation"] += seconds
            self._step[self._doing[-1]] -= seconds

    def post(self, jobs: list[Job[Any]]) -> None:
        for job in jobs:
            after = [*self._running[:1], *(self._posted[other] for other in job.after)]
            self._posted[job] = Piece(job.kind, 0.0 if self._running else self.serial, after)

    def run(self, job: Job[Any], call: Callable[[], None]) -> None:
        if self._running:  # its time is part of the job that made it
            return call()
        piece, began = self._posted[job], time.perf_counter()
        piece.needed_at = self.serial
        self._running.append(piece)
        call()
        piece.seconds = time.perf_counter() - began
        if piece.kind in (Kind.LOCAL, Kind.PORTABLE):
            piece.divisible = piece.seconds
            self._step["divisible"] += piece.seconds
        self._in_jobs += piece.seconds
        self.pieces.append(self._running.pop())
        return None

    def call(self, call: Callable[[], Any]) -> Any:
        began, result = time.perf_counter(), call()
        if self._running and self._running[0].kind in (Kind.LIGHT, Kind.LONG):
            self._running[0].divisible += (seconds := time.perf_counter() - began)
            self._step["divisible"] += seconds
        return result

    def _tick(self) -> None:
        now = time.perf_counter()
        self._step[self._doing[-1]] += now - self._last
        self._last = now


@contextlib.contextmanager
def recording() -> Iterator[Recording]:
    """Of a solve with `cores=1`. Its team posts each job as if it had more."""
    record = Recording()
    note, start, post, run, call = Worker.note, Team.__init__, Team.post, Team._run, Team.call
    guarded = ipopt._Derivatives.guarded

    def lone(team: Team, cores: int) -> None:
        start(team, 1)
        team.cores = 2

    patches = [
        (Team, "__init__", lone),
        (Team, "post", lambda team, jobs: (record.post(jobs), post(team, jobs))),
        (Team, "_run", lambda team, job, clock: record.run(job, lambda: run(team, job, clock))),
        (Lookahead, "take_back", lambda *_: False),  # so a start that was foreseen counts as a job
        (Team, "call", lambda *arguments: record.call(lambda: call(*arguments))),
        (Worker, "note", lambda w, *rest: (note(w, *rest), record.charge(w.strategy.method))),
        (Kernel, "on_device", record.timing("kernels", Kernel.on_device)),
        (relaxation, "aside", record.timing("outside solvers", relaxation.aside)),
        (ipopt, "solve", record.timing("outside solvers", ipopt.solve)),
        (ipopt._Derivatives, "guarded", lambda *own: record.timing("Python", guarded(*own))),
    ]
    jax.monitoring.register_event_duration_secs_listener(record.compiled)
    with contextlib.ExitStack() as stack:
        stack.callback(jax.monitoring.unregister_event_duration_listener, record.compiled)
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield record
    record.charge("the rest")
    record.seconds = time.perf_counter() - record.began
