"""Two cores against one, and two processes against one, in turns."""

import os
import socket
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import mintime_jax as mt
from mintime_jax.runtime.process import join_cluster

from .gallery import REQUESTS
from .harness import Row, by_median_ratio, fresh

TURNS = {"cart-pole": 5, "pendulum": 3, "satellite": 5}


def solve(name: str, is_distributed: bool = False) -> Row:
    if is_distributed:
        join_cluster()
    gap, time_limit = REQUESTS[name]
    solution = mt.solve(mt.problems.get(name), gap=gap, time_limit=time_limit)
    return {"s": solution.seconds, "bracket": [solution.lower_bound, solution.upper_bound]}


def _on_each_core(run: Callable[[int], Row]) -> list[Row]:
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(run, range(2)))


def _two_processes(name: str) -> Row:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = {"JAX_COORDINATOR_ADDRESS": f"127.0.0.1:{probe.getsockname()[1]}"}

    def run(index: int) -> Row:
        own = cluster | {"MINTIME_PROCESSES": "2", "MINTIME_PROCESS_ID": str(index)}
        return fresh(solve, name, True, cores=1, first_core=index, environment=own)

    return _on_each_core(run)[0]


def _turn(name: str, work: str, on_two: Callable[[], Row]) -> Row:
    """Two separate solves at once show the most that the second core could give just then."""
    one, two = fresh(solve, name, cores=1), on_two()
    pair = _on_each_core(lambda index: fresh(solve, name, cores=1, first_core=index))
    return {
        "problem": name,
        "on": work,
        "one core s": one["s"],
        "both s": two["s"],
        "ratio": one["s"] / two["s"],
        "two separate solves": sum(one["s"] / row["s"] for row in pair),
        "same bracket": one["bracket"] == two["bracket"],
    }


def table() -> Iterator[Row]:
    if len(os.sched_getaffinity(0)) < 2:
        return
    for name, turns in TURNS.items():
        rows = [
            _turn(name, "two cores", lambda n=name: fresh(solve, n, cores=2)) for _ in range(turns)
        ]
        yield by_median_ratio(rows)
    name = "cart-pole"
    rows = [_turn(name, "two processes", lambda: _two_processes(name)) for _ in range(TURNS[name])]
    yield by_median_ratio(rows)
