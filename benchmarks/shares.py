"""The shares of each method's time; and what more workers would gain, by simulation."""

import heapq
from collections.abc import Iterator

import mintime_jax as mt
from mintime_jax.runtime.parallel.team import Kind

from .gallery import REQUESTS
from .harness import Row, fresh
from .recording import KINDS, Recording, recording

SLOWEST = ("pendulum", "f8", "brockett6-twist", "brockett6", "satellite")
OTHERS = ("cart-pole", "island")
WORKERS = (2, 8, 64, 512)
_MESSAGE = 1e-3  # seconds that a job is assumed to spend on its way
_ON_ONE_HOST = 64  # cores
_WORTH_A_ROW = 0.04  # of a run


def simulated(record: Recording, workers: int) -> float:
    """Each job goes to the first free worker, once it has been posted, in the order of need.

    The first process also needs the time to check all answers, besides its own work.
    """
    free, ends, waited = [0.0] * workers, dict[int, float](), 0.0
    local = [0.0] * min(workers, _ON_ONE_HOST)
    delays = [(0.0, 0.0)]  # from each of the caller's own times on, how long it has waited in all
    for piece in record.pieces:
        delay = next(delay for since, delay in reversed(delays) if since <= piece.posted_at)
        ready = max([piece.posted_at + delay, *(ends[id(other)] for other in piece.after)])
        cores = local if piece.kind is Kind.LOCAL else free
        begin = max(ready, heapq.heappop(cores))
        ends[id(piece)] = begin + piece.seconds + _MESSAGE * (piece.kind is not Kind.LOCAL)
        heapq.heappush(cores, ends[id(piece)])
        waited = max(waited, ends[id(piece)] - piece.needed_at)
        delays.append((piece.needed_at, waited))
    checking = sum(piece.seconds - piece.divisible for piece in record.pieces)
    return max(record.serial + max(waited, checking), record.seconds / workers)


def profile(name: str) -> Row:
    problem, (gap, time_limit), records = mt.problems.get(name), REQUESTS[name], []
    for _ in ("cold", "warm"):
        with recording() as record:
            mt.solve(problem, gap=gap, time_limit=time_limit, cores=1)
        records.append(record)
    cold, warm = records
    rows = [
        {"problem": name, "method": method, "cold s": seconds}
        | {f"{kind} %": round(100 * own[kind] / seconds) for kind in KINDS}
        | {"divisible %": round(100 * own["divisible"] / seconds)}
        for method, own in cold.by_method.items()
        if (seconds := sum(own[kind] for kind in KINDS)) > _WORTH_A_ROW * cold.seconds
    ]
    whole = {
        "problem": name,
        "warm s": warm.seconds,
        "divisible %": 100 * sum(piece.divisible for piece in warm.pieces) / warm.seconds,
        "in the caller %": 100 * warm.serial / warm.seconds,
        "jobs": len(warm.pieces),
    } | {f"simulated, {count}": warm.seconds / simulated(warm, count) for count in WORKERS}
    return {"methods": rows, "whole": whole}


def table() -> Iterator[Row]:
    """First each method in a cold run; then each whole run, warm, with its simulated speed-ups."""
    profiles = []
    for name in (*SLOWEST, *OTHERS):
        profiles.append(fresh(profile, name, cores=1))
        yield from profiles[-1]["methods"]
    yield from (one["whole"] for one in profiles)
