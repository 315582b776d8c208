"""What compilation costs, and what a cache, a warm process and a batch save."""

import dataclasses
import tempfile
from collections.abc import Iterator

import jax
import numpy as np

import mintime_jax as mt
from mintime_jax.runtime.devices import description

from .harness import REPEATS, Row, fresh, median, timed, whole_process

COMMAND = ["-m", "mintime_jax", "solve", "zermelo", "--gap", "5e-4", "--json"]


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


def commands(count: int) -> list[Row]:
    """The first finds its cache empty."""
    with tempfile.TemporaryDirectory() as cache:
        return [whole_process(COMMAND, {"XDG_CACHE_HOME": cache}) for _ in range(count)]


def process_table() -> Iterator[Row]:
    pairs = [commands(2) for _ in range(REPEATS)]
    runs = median(pairs, lambda pair: pair[1]["process s"] / pair[0]["process s"])
    for label, run in zip(("cold", "cache warm; ratio to cold"), runs, strict=True):
        row = {
            "run": f"zermelo to 0.05%, {label}",
            "gap %": 100 * run["gap"],
            "solve s": run["seconds"],
        }
        yield (
            row
            | {key: run[key] for key in ("process s", "peak GB")}
            | {"ratio": run["process s"] / runs[0]["process s"]}
        )
    again = median([fresh(new_start) for _ in range(REPEATS)], lambda row: row["ratio"])
    yield {"run": "a new start in the same process; ratio to the first solve"} | again
    yield {"run": "brockett6, degree 4, no proof"} | fresh(without_proof)


def batch(count: int) -> Row:
    problem = mt.problems.get("zermelo")
    starts = np.random.default_rng(0).uniform([-0.3, -1], [0.1, -0.6], (count, 2))
    mt.solve_batch(problem, starts[:3])  # both ways are timed warm
    together, seconds = timed(lambda: mt.solve_batch(problem, starts))
    few = [dataclasses.replace(problem, start=start) for start in starts[:6]]
    _, loop = timed(lambda: [mt.solve(one) for one in few])
    return {
        "starts": count,
        "certified": sum(solution.status is mt.Status.CERTIFIED for solution in together),
        "batch, s per start": seconds / count,
        "loop over 6, s per start": loop / len(few),
        "ratio": seconds / count / (loop / len(few)),
    }


def batch_table() -> Iterator[Row]:
    yield fresh(batch, 32)
