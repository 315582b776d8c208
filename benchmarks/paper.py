"""The tables of Oustry and Tacchi, beside their published figures."""

from collections.abc import Iterator
from itertools import pairwise

import mintime_jax as mt

from .harness import Row, fresh

# From degree 2 up: estimate / certified / feedback / solve s / certify s, on their hardware.
PUBLISHED = {
    "zermelo": [
        "0.952 / 0.945 / 1.261 / 2 / 1",
        "1.064 / 1.044 / 1.101 / 12 / 12",
        "1.096 / 1.084 / 1.100 / 22 / 1530",
        "1.099 / 1.092 / 1.100 / 54 / 4000",
        "1.100 / 1.059 / 1.100 / 60 / 2330",
        "1.100 / 1.051 / 1.100 / 105 / limit",
        "1.100 / 0.690 / 1.100 / 215 / limit",
    ],
    "regatta": [
        "0.834 / 0.829 / 1.278 / 6 / 2",
        "0.896 / 0.880 / 0.912 / 16 / 56",
        "0.904 / 0.896 / 0.915 / 31 / 498",
        "0.907 / 0.774 / 0.912 / 52 / 1020",
        "0.907 / 0.799 / 0.912 / 100 / 1930",
        "0.908 / 0.691 / 0.912 / 190 / 7600",
        "0.908 / 0 / 0.911 / 312 / limit",
    ],
    "brockett6": [
        "1.071 / 0.763 / 1.071 / 220 / 73",
        "1.072 / 0 / 1.071 / 5630 / limit",
        "1.072 / 0 / 1.070 / 147400 / limit",
    ],
}


def level(name: str, degree: int) -> Row:
    solution = mt.solve(mt.problems.get(name), degree=degree, time_limit=300)
    cuts = [record for record in solution.history if record.stage == "cuts"]
    proving = sum(
        b.seconds - a.seconds for a, b in pairwise(solution.history) if b.stage == "proof"
    )
    return {
        "problem": name,
        "degree": degree,
        "estimate": solution.estimate,
        "lower": solution.lower_bound,
        "feedback": solution.feedback_time,
        "upper": solution.upper_bound,
        "iterations": len(cuts),
        "violation": cuts[-1].violation,
        "solve s": solution.seconds - proving,
        "certify s": proving,
    }


def table() -> Iterator[Row]:
    for name, rows in PUBLISHED.items():
        for degree, published in enumerate(rows, start=2):
            yield fresh(level, name, degree) | {"paper": published}
