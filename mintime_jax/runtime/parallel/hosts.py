"""Messages among the processes of `jax.distributed`, through its coordinator's store of keys.

No call here waits long for a process that has died, and none needs the processes to be in step.
"""

import contextlib
import itertools
import json
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax

from .. import cluster

_BEAT = 0.2  # seconds between signs of life
_LOST_AFTER = 10.0  # seconds without one
_NEVER_CAME = 120.0  # seconds without a first one; a process may be slow to read its problem
_WAIT = 200  # milliseconds, for one key

_meetings = itertools.count()  # all processes make the same calls, in the same order


class Presence(NamedTuple):
    beat: int = -1
    cores: int = 0
    wants_to_stop: bool = False
    has_left: bool = False


class Meeting:
    """What the processes share during one call."""

    def __init__(self, cores: int) -> None:
        self._store = cluster.state().client
        self._prefix = f"mintime/{next(_meetings)}"
        self.index, self.count = cluster.state().process_id, cluster.process_count()
        self.others = [index for index in range(self.count) if index != self.index]
        self.own = Presence(0, cores)
        self.present = dict.fromkeys(self.others, Presence())
        self._heard_at = dict.fromkeys(self.others, time.monotonic())
        self._looked_at = time.monotonic()
        self.wants_to_stop = False
        self._on_arrival: Callable[[int, int], None] | None = None
        self._strangers = set(self.others)

    def greet(self, on_arrival: Callable[[int, int], None]) -> None:
        """Another thread will call it with the index and the cores of each process that comes."""
        self._on_arrival = on_arrival

    def put(self, key: str, value: bytes) -> None:
        self._store.key_value_set_bytes(f"{self._prefix}/{key}", value, allow_overwrite=True)

    def get(self, key: str, is_hopeless: Callable[[], bool]) -> bytes | None:
        """It waits until the key is there, or until `is_hopeless` was true a moment before."""
        while True:
            is_last = is_hopeless()
            try:
                wait = _WAIT // 4 if is_last else _WAIT
                return self._store.blocking_key_value_get_bytes(f"{self._prefix}/{key}", wait)
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise
            if is_last:
                return None

    def take(self, key: str, is_hopeless: Callable[[], bool]) -> bytes | None:
        if (value := self.get(key, is_hopeless)) is not None:
            self._store.key_value_delete(f"{self._prefix}/{key}")
        return value

    def is_gone(self, index: int) -> bool:
        """The first may be silent for long, in a library's call. Its death ends the store."""
        patience = _NEVER_CAME if self.present[index].beat < 0 or index == 0 else _LOST_AFTER
        return self.present[index].has_left or self._looked_at > self._heard_at[index] + patience

    def beat(self) -> None:
        self.own = self.own._replace(beat=self.own.beat + 1, wants_to_stop=self.wants_to_stop)
        self.put(f"present/{self.index}", json.dumps(self.own).encode())
        looked_at = time.monotonic()
        for key, value in self._store.key_value_dir_get_bytes(f"{self._prefix}/present"):
            index, presence = int(key.rpartition("/")[2]), Presence(*json.loads(value))
            if index != self.index and presence != self.present[index]:
                self.present[index], self._heard_at[index] = presence, time.monotonic()
            if index in self._strangers and self._on_arrival is not None:
                self._strangers.remove(index)
                self._on_arrival(index, presence.cores)
        self._looked_at = looked_at

    def leave(self, *, is_patient: bool) -> None:
        """The first process holds the store, so it stays until the others have what they need."""
        self.own = self.own._replace(has_left=True)
        self.beat()
        if self.index == 0 and is_patient:
            while not all(map(self.is_gone, self.others)):
                time.sleep(_BEAT / 10)
                self.beat()
            self._store.key_value_delete(self._prefix)


@contextlib.contextmanager
def meeting(cores: int) -> Iterator[Meeting]:
    met, has_ended = Meeting(cores), threading.Event()

    def keep_beating() -> None:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # the next wait for a key reports it
            while not has_ended.is_set():
                met.beat()
                has_ended.wait(_BEAT)

    thread, is_patient = threading.Thread(target=keep_beating, name="mintime hosts"), True
    thread.start()
    try:
        yield met
    except KeyboardInterrupt:
        is_patient = False
        raise
    finally:
        has_ended.set()
        thread.join()
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            met.leave(is_patient=is_patient)


def sign_off() -> None:
    """Before a process ends. The first holds the coordinator, and JAX aborts any that outlives it.

    A recoverable cluster has no barrier at its end, so the first waits here, unless one is lost.
    """
    state = cluster.state()
    if (store := state.client) is None:
        return
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        if state.process_id:
            store.key_value_set_bytes(f"mintime/ended/{state.process_id}", b"1")
            jax.distributed.shutdown()
            return
        deadline = time.monotonic() + _LOST_AFTER
        while len(store.key_value_dir_get_bytes("mintime/ended")) < state.num_processes - 1:
            if time.monotonic() > deadline:
                return
            time.sleep(_BEAT / 10)
        store.get_live_nodes(list(range(state.num_processes)))  # returns once they have gone
