"""Mehrotra's predictor and corrector with the HKM direction.

    maximise start . costate[0]   where   A costate + offsets = sum over cones of  g * diag(P X P')

and each Gram matrix `X` is positive semidefinite. The means meet only in the costate, so groups of
them go to different cores or devices, and their matrices stay there.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...runtime import devices, executables
from ...runtime.kernel import Kernel
from ...runtime.parallel.work import divided
from . import means
from .means import Aim, Family, Unknowns
from .settings import SETTINGS
from .timeline import PENALTY, Timeline, inputs_of, pulled_back, solved_in_time, timeline

_TO_THE_EDGE = 0.95
_DEAR = 1.5e7  # points cubed, times means: a group that is well worth the calls of its kernels
_FEW = 16  # groups, whose calls in all iterations cost less than compiling another shape

_rehearsed: set[str] = set()


class Program(NamedTuple):
    flow: Family
    stop: Family  # its means are the last coefficients of the costate
    start: Float[np.ndarray, " monomials"]
    selection: Float[
        np.ndarray, "degree+1 2 degree+1"
    ]  # a mean's inputs, from its slab's coefficients


class Iterate(NamedTuple):
    costate: Float[np.ndarray, "coefficients monomials"]
    groups: Sequence[Unknowns]  # the target's come first
    stops: int  # of those

    def by_family(self) -> tuple[Unknowns, Unknowns]:
        """Those of the flow and of the target, on the host."""
        flow, stop = (
            jax.tree.map(lambda *parts: np.concatenate(parts), *own)
            for own in (self.groups[self.stops :], self.groups[: self.stops])
        )
        return flow, stop


class Report(NamedTuple):
    value: float
    gap: float
    residual: float  # the largest in the identities


class InteriorPoint:
    def __init__(self, program: Program) -> None:
        # The target's groups come first, so that both kinds compile side by side.
        per_slab = len(program.selection)
        stop = _groups(program.stop, [1])
        flow = _groups(program.flow, [1, *(k * per_slab for k in (1, 3, SETTINGS.slabs[0]))])
        self.start, self.selection, self.stops = program.start, program.selection, len(stop)
        self.stop_means = len(program.stop.offsets)
        own = devices.own() if devices.mesh() else [None]
        self.homes = [own[k % len(own)] for k in range(len(stop) + len(flow))]
        self.families = self._placed([*stop, *flow])
        ones = [_first_unknowns(group) for group in (*stop, *flow)]
        self.zeros = self._placed(jax.tree.map(np.zeros_like, ones))
        count = len(program.flow.offsets) // len(self.selection) * (len(self.selection) - 1) + 1
        self.first = Iterate(np.zeros((count, len(self.start))), self._placed(ones), self.stops)
        self.order = sum(x.size // x.shape[-1] for group in ones for x in group.grams)
        if (shapes := executables.signature(program)) not in _rehearsed:
            _rehearsed.add(shapes)
            self._rehearse()

    def advance(self, iterate: Iterate) -> tuple[Iterate, Report]:
        """It is NaN once the arithmetic has broken down."""
        with np.errstate(all="ignore"):
            return self._advance(*iterate[:2])

    def _advance(self, costate: np.ndarray, now: Sequence[Unknowns]) -> tuple[Iterate, Report]:
        known, squares, paid, gaps = self._each(means.factors, now, self._inputs(costate))
        chain = self._timeline(squares)
        unpaid, gap = self._pulled(paid) - PENALTY * costate, np.concatenate(gaps).sum()
        unpaid[0] += self.start
        step, centring = self.zeros, np.float64(0)
        for _ in ("predictor", "corrector"):
            wanted, pulls = self._each(means.aim, now, known, step, shared=centring)
            change = solved_in_time.on_host(chain, self._pulled(pulls) + unpaid)
            step, falls, terms = self._each(
                means.direction, now, known, wanted, self._inputs(change)
            )
            lengths = 1 / np.maximum(np.concatenate(falls).max(axis=0) / _TO_THE_EDGE, 1)
            new_gap = (
                np.r_[1, lengths[0]] @ np.concatenate(terms).sum(axis=0) @ np.r_[1, lengths[1]]
            )
            centring = np.clip(new_gap / gap, 0.1, 1) ** 2 * gap / self.order
        costate = costate + lengths[0] * change
        after, residuals = self._each(means.moved, now, step, self._inputs(costate), shared=lengths)
        report = self.start @ costate[0], new_gap, np.concatenate(residuals).max()
        return Iterate(costate, after, self.stops), Report(*map(float, report))

    def _rehearse(self) -> None:
        """Compile the kernels side by side, on stand-ins. A step would wait for each in turn."""
        costate, now, _ = self.first
        inputs, zeros, kinds = self._inputs(costate), self.zeros, (-1, 0)

        def call(kernel: Kernel, k: int, *rest: Any) -> Callable[[], Any]:
            return functools.partial(_run, kernel, self.families[k], now[k], *rest)

        def in_time() -> None:
            squares = [own[..., None] + np.eye(own.shape[1]) for own in inputs]
            solved_in_time.on_host(self._timeline(squares), costate)

        calls = [call(means.factors, k, inputs[k], None) for k in kinds]
        calls += [in_time, *(call(means.moved, k, zeros[k], inputs[k], np.ones(2)) for k in kinds)]
        factored, calls = divided(operator.call, calls), []
        for k, (known, *_) in zip(kinds, factored, strict=False):
            wanted = Aim(zeros[k].grams, zeros[k].weights)
            calls.append(call(means.direction, k, known, wanted, inputs[k], None))
            calls.append(call(means.aim, k, known, zeros[k], np.float64(0)))
        divided(operator.call, calls)

    def _each(self, kernel: Kernel, *by_group: Sequence[Any], shared: Any = None) -> list[Any]:
        """For each of the kernel's results, its value in all the groups."""
        groups = zip(self.families, *by_group, strict=True)
        results = divided(lambda own: _run(kernel, *own, shared), groups)
        return [list(own) for own in zip(*results, strict=True)]

    def _timeline(self, squares: Sequence[Any]) -> Timeline:
        squares = jax.device_put(squares, self.homes[0])
        return timeline.on_device(self.selection, squares[self.stops :], squares[: self.stops])

    def _placed(self, by_group: Sequence[Any]) -> list[Any]:
        return [jax.device_put(*pair) for pair in zip(by_group, self.homes, strict=True)]

    def _inputs(self, costate: np.ndarray) -> list[np.ndarray]:
        stop = np.split(costate[-self.stop_means :], self.stops)
        return stop + np.split(inputs_of(self.selection, costate), len(self.homes) - self.stops)

    def _pulled(self, by_group: Sequence[Any]) -> np.ndarray:
        flowing, stopping = by_group[self.stops :], by_group[: self.stops]
        return pulled_back(self.selection, np.concatenate(flowing), np.concatenate(stopping))


def _run(kernel: Kernel, *arguments: Any) -> Any:
    results = kernel.on_device(*arguments, at_once=devices.is_accelerator())
    results[-1].block_until_ready()
    return results


def _groups(family: Family, lengths: Sequence[int]) -> list[Family]:
    """Of equal size, so that they share their kernels.

    On a CPU it is one of `lengths` if that is worth while, as finer levels then share them too.
    """
    count, arms, points = family.offsets.shape
    if devices.is_accelerator():
        length = count // math.gcd(count, len(devices.own()))
    else:
        fitting = [k for k in lengths if count % k == 0]
        otherwise = fitting[-1] if count <= _FEW * fitting[-1] else count
        length = next((k for k in fitting if k * arms * points**3 >= _DEAR), otherwise)
    return [
        jax.tree.map(lambda leaf, k=k: leaf[k : k + length], family)
        for k in range(0, count, length)
    ]


def _first_unknowns(family: Family) -> Unknowns:
    ones = tuple(
        np.tile(np.eye(cones.basis.shape[2]), (*cones.limits.shape[:2], 1, 1))
        for cones in family.cones
    )
    return Unknowns(np.zeros(family.offsets.shape), ones, ones)
