"""The plans of many rows, over this process's cores or cards."""

import itertools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..model.trajectory import Trajectory
from ..runtime import devices
from ..runtime.sharing import divided
from .plan import Plan
from .planner import Planner
from .program import Given

_FOR_A_CARD = 2**12  # rows in one call. Fewer would not pay for compiling the kernel again


def paths_for(planner: Planner, rows: Sequence[tuple[Any, Any]]) -> list[Trajectory | None]:
    """Each row is a start and parameters. It gets `None` if its plan did not converge."""
    givens = [planner._given(*row, 0.0) for row in rows]
    if len(rows) >= _FOR_A_CARD and devices.is_accelerator():
        plans = _on_cards(planner, givens)
    else:
        plans = divided(lambda given: devices.fetched(planner._cold(given)), givens)
    return [_path_of(planner, plan) if plan.converged else None for plan in plans]


def _on_cards(planner: Planner, givens: list[Given]) -> list[Plan]:
    planned, whole = jax.jit(jax.vmap(planner._cold)), jax.tree.map(lambda *a: np.stack(a), *givens)

    def launched(first: int, card: devices.Device) -> Plan:
        chosen = np.arange(first, first + _FOR_A_CARD) % len(givens)
        return planned(devices.sent(jax.tree.map(lambda leaf: leaf[chosen], whole), card))

    shares = [*map(launched, range(0, len(givens), _FOR_A_CARD), itertools.cycle(devices.own()))]
    plans = jax.tree.map(lambda *parts: np.concatenate(parts), *shares)
    return [jax.tree.map(operator.itemgetter(row), plans) for row in range(len(givens))]


def _path_of(planner: Planner, plan: Plan) -> Trajectory:
    ts, xs, us = devices.fetched((plan.ts, plan.xs, plan.us))
    ts = np.maximum.accumulate(ts)  # an arc may vanish
    return Trajectory(ts, xs, us, via_times=ts[planner._shooting.firsts[1:-1] - 2])
