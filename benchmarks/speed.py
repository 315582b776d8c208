"""What compilation costs, and what a cache, a warm process and a batch save."""

import compileall
import dataclasses
import tempfile
from collections.abc import Iterator

import jax
import numpy as np

import mintime_jax as mt
from mintime_jax.runtime.devices import description

from .harness import REPEATS, Row, by_median_ratio, fresh, timed, whole_process


def device() -> Row:
    return {"device": description()}


def new_start() -> Row:
    problem = mt.problems.get("zermelo")
    _, first = timed(lambda: mt.solve(problem, gap=5e-4))
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    solution, second = timed(
        lambda: mt.solve(dataclasses.replace(problem, start=[0.1, -0.9]), gap=5e-4)
    )
    compilations = sum(name.endswith("backend_compile_duration") for name in events)
    return {
        "gap %": 100 * solution.gap,
        "solve s": second,
        "ratio": second / first,
        "compilations": compilations,
    }


def without_proof() -> Row:
    solution = mt.solve(mt.problems.get("brockett6"), degree=4, certifier=None, time_limit=600)
    return {"estimate": solution.estimate, "solve s": solution.seconds}


def commands(count: int, problem: str = "zermelo", *flags: str) -> list[Row]:
    """The first finds its cache empty."""
    # As pip does for the peers. A checkout has no bytecode where Python is told to write none.
    compileall.compile_dir(mt.__path__[0], quiet=2)
    words = ["-m", "mintime_jax", "solve", problem, "--gap", "5e-4", "--json", *flags]
    with tempfile.TemporaryDirectory() as cache:
        runs = [whole_process(words, {"XDG_CACHE_HOME": cache}) for _ in range(count)]
    return [
        {"gap %": 100 * run["gap"], "solve s": run["seconds"]}
        | {key: run[key] for key in ("process s", "peak GB")}
        for run in runs
    ]


def process_table() -> Iterator[Row]:
    pairs = [commands(2) for _ in range(REPEATS)]
    typical = by_median_ratio(
        [
            warm | {"ratio": warm["process s"] / cold["process s"], "cold": cold}
            for cold, warm in pairs
        ]
    )
    yield {"run": "zermelo to 0.05%, cold"} | typical.pop("cold")
    yield {"run": "zermelo to 0.05%, cache warm; ratio to cold"} | typical
    again = by_median_ratio([fresh(new_start) for _ in range(REPEATS)])
    yield {"run": "a new start in the same process; ratio to the first solve"} | again
    yield {"run": "brockett6, degree 4, no proof"} | fresh(without_proof)


def batch(count: int) -> Row:
    problem = mt.problems.get("zermelo")
    starts = np.random.default_rng(0).uniform([-0.3, -1], [0.1, -0.6], (count, 2))
    mt.solve_batch(problem, starts[:3])  # both ways are timed warm
    together, seconds = timed(lambda: mt.solve_batch(problem, starts))
    problems = [dataclasses.replace(problem, start=start) for start in starts]
    _, loop = timed(lambda: [mt.solve(one) for one in problems])
    return {
        "starts": count,
        "certified": sum(solution.status is mt.Status.CERTIFIED for solution in together),
        "batch, s per start": seconds / count,
        "loop, s per start": loop / count,
        "ratio": seconds / loop,
    }


def batch_table() -> Iterator[Row]:
    yield by_median_ratio([fresh(batch, 32) for _ in range(3)])
    yield fresh(batch, 160)  # enough for a planner
