"""The cores of other hosts, as workers of the first one's team.

Each core has two lines. A call waits on one while the other's is made, so the core does not idle
while the first process checks an answer and prepares the next call.
"""

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from ..aside import own_thread
from ..kernel import numerics
from ..messages import answered, packed, unpacked
from .helper import Helper
from .hosts import Meeting

LINES = 2


class Line:
    is_local = False

    def __init__(self, met: Meeting, index: int, number: int) -> None:
        self.met, self.index, self.name = met, index, f"{index}/{number}"
        self._turns, self._is_closed = itertools.count(), False

    def ask(self, function: Callable[..., Any], *arguments: Any) -> bytes:
        if self._is_dead():
            return b""
        turn = next(self._turns)
        try:
            self.met.put(f"call/{self.name}/{turn}", packed((function, *arguments)))
            return self.met.take(f"answer/{self.name}/{turn}", self._is_dead) or b""
        except jax.errors.JaxRuntimeError:
            self.close()
            return b""

    def close(self) -> None:
        self._is_closed = True

    def _is_dead(self) -> bool:
        self._is_closed |= self.met.is_gone(self.index)
        return self._is_closed


@contextlib.contextmanager
def serving(met: Meeting) -> Iterator[None]:
    """Meanwhile, this process's cores answer the first one's calls."""
    has_ended = threading.Event()
    helpers = [None, *(Helper() for _ in range(met.own.cores - 1))]
    locks = [threading.Lock() for _ in helpers]

    def serve(number: int) -> None:
        helper, lock = helpers[number // LINES], locks[number // LINES]

        def call(function: Callable[..., Any], *arguments: Any) -> Any:
            with lock:
                if answer := helper and helper.ask(function, *arguments):
                    return unpacked(answer)
                return None if has_ended.is_set() else function(*arguments)

        own_thread()
        with numerics(), contextlib.suppress(jax.errors.JaxRuntimeError):  # the store has gone
            for turn in itertools.count():
                name = f"{met.index}/{number}/{turn}"
                if (message := met.take(f"call/{name}", has_ended.is_set)) is None:
                    return
                answer = answered(message, call)
                met.put(f"answer/{name}", b"" if has_ended.is_set() else answer)

    numbers = range(LINES * len(helpers))
    threads = [threading.Thread(target=serve, args=[k], name="mintime line") for k in numbers]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        has_ended.set()
        for helper in filter(None, helpers):
            helper.close()
        for thread in threads:
            thread.join()
