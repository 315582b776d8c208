"""CasADi with IPOPT, by multiple shooting from random starts: how often does it find the optimum?

It has exact Hessians, a straight-line guess for the states, a first time within a factor of two
of the answer, and finite controls relaxed to an interval. It gives no lower bound.
"""

import json
import os
import time
from collections.abc import Iterator
from typing import Any

import casadi
import numpy as np

import mintime_jax as mt
from mintime_jax.expression.node import Node, ordered
from mintime_jax.model.build import build_model
from mintime_jax.model.model import Model
from mintime_jax.runtime.kernel import numerics

from .harness import Row, by_median_ratio, fresh, timed
from .known import BEST

STEPS, STARTS = 60, 8
RULES = {
    "add": casadi.plus,
    "mul": casadi.times,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / casadi.SX(a),
    "abs": casadi.fabs,
    "max": casadi.fmax,
    "select": lambda test, a, b: casadi.if_else(test > 0.5, a, b),
    "positive": lambda a: casadi.SX(a) > 0,
    "nonnegative": lambda a: casadi.SX(a) >= 0,
    "zero": lambda a: casadi.eq(a, 0),
    "isnan": lambda a: 0,
}


def translate(nodes: list[Node], inputs: Any) -> Any:
    known: dict[Node, Any] = {}
    for node in ordered(nodes):
        if node.op in ("variable", "constant"):
            known[node] = inputs[node.data] if node.op == "variable" else node.data
        elif node.op == "lookup":
            table = casadi.interpolant("table", "linear", node.data.axes, node.data.values)
            known[node] = table(known[node.args[0]])
        else:
            known[node] = (RULES.get(node.op) or getattr(casadi, node.op))(
                *(known[a] for a in node.args)
            )
    return casadi.vertcat(*(known[node] for node in nodes))


def transcribe(model: Model) -> tuple[Any, np.ndarray]:
    """The solver, and the lower bounds of its constraints; the upper bounds are 0."""
    controls, target = model.system.controls, model.problem.target
    time, xs, us = (
        casadi.SX.sym("T"),
        casadi.SX.sym("x", model.size, STEPS + 1),
        casadi.SX.sym("u", controls.size, STEPS),
    )
    step, equal, below = time / STEPS, [xs[:, 0] - model.system.start], []
    for k in range(STEPS):
        rate, total = 0, 0
        for offset, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
            rate = translate(
                model.dynamics,
                casadi.vertcat((k + offset) * step, xs[:, k] + offset * step * rate, us[:, k]),
            )
            total += weight * rate
        equal.append(xs[:, k + 1] - xs[:, k] - step * total / 6)
        below += [
            casadi.sumsqr(us[list(b), k]) - r**2
            for b, r in zip(controls.balls, controls.radii, strict=True)
        ]
        below += [o.radius**2 - casadi.sumsqr(xs[:, k] - o.center) for o in model.problem.obstacles]
    if isinstance(target, mt.Ball):
        below.append(casadi.sumsqr(xs[:, -1] - target.center) - target.radius**2)
    else:
        equal.append(xs[:, -1] - model.system.target_lower)
    equal, below = casadi.vertcat(*equal), casadi.vertcat(*below)
    program = {
        "x": casadi.vertcat(time, casadi.vec(xs), casadi.vec(us)),
        "f": time,
        "g": casadi.vertcat(equal, below),
    }
    options = {
        "print_time": False,
        "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 500, "mu_strategy": "adaptive"},
    }
    return casadi.nlpsol("direct", "ipopt", program, options), np.r_[
        np.zeros(equal.numel()), np.full(below.numel(), -np.inf)
    ]


def multi_start(name: str, until_found: bool = False) -> Row:
    with numerics():
        model, rng = build_model(mt.problems.get(name)), np.random.default_rng(0)
    system, controls = model.system, model.system.controls
    (solver, lowest), setup = timed(lambda: transcribe(model))
    lower = np.r_[0.01, np.tile(system.lower, STEPS + 1), np.tile(controls.lower, STEPS)]
    upper = np.r_[np.inf, np.tile(system.upper, STEPS + 1), np.tile(controls.upper, STEPS)]
    line = np.linspace(system.start, (system.target_lower + system.target_upper) / 2, STEPS + 1)

    def attempt() -> float:
        us = np.repeat(controls.random(rng, 4).T, STEPS // 4, axis=0)
        guess = np.r_[
            BEST[name] * 2 ** rng.uniform(-1, 1),
            (line + rng.normal(0, 0.01, line.shape)).ravel(),
            us.ravel(),
        ]
        result = solver(x0=guess, lbx=lower, ubx=upper, lbg=lowest, ubg=0)
        return float(result["f"]) if solver.stats()["success"] else np.inf

    if until_found:
        return {"found": any(abs(attempt() / BEST[name] - 1) < 5e-3 for _ in range(STARTS))}
    times, seconds = timed(lambda: np.array([attempt() for _ in range(STARTS)]))
    found = f"{np.sum(abs(times / BEST[name] - 1) < 5e-3)} of {STARTS}"
    return {
        "problem": name,
        "within 0.5%": found,
        "best above known %": 100 * (times.min() / BEST[name] - 1),
        "setup s": setup,
        "s per start": seconds / STARTS,
    }


def our_path(name: str) -> Row:
    """It ends the process as soon as it has a path within 0.5%, as a caller's script may."""
    began = time.perf_counter()

    def report(record: mt.Record) -> None:
        if record.upper_bound < 1.005 * BEST[name]:
            print(json.dumps({"solve s": time.perf_counter() - began}), flush=True)
            os._exit(0)

    mt.solve(mt.problems.get(name), callback=report)
    return {}


def first_path_table() -> Iterator[Row]:
    names = ("zermelo", "brockett6", "brockett6-twist", "brockett3", "double-integrator")
    for name in (*names, "island", "quadrotor", "robot-arm"):
        turns = []
        for _ in range(3):
            theirs, ours = fresh(multi_start, name, True), fresh(our_path, name)
            seconds = {"CasADi s": theirs["process s"], "ours s": ours["process s"]}
            if theirs.get("found") and "solve s" in ours:
                turns.append(seconds | {"ratio": ours["process s"] / theirs["process s"]})
        yield {"problem": name} | (by_median_ratio(turns) if turns else {})


def table() -> Iterator[Row]:
    for name in ("zermelo", "regatta", "brockett6", "brockett6-twist", "island", "f8"):
        yield fresh(multi_start, name)
