"""The stand-ins that rewrite the dynamics: multiplied out, or as a polynomial system."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..arithmetic.polynomial import Monomial, slope, symbols_in
from ..certify.squares.lifting import Lifted
from ..expression.algebra.simplified import Simplified
from ..expression.algebra.symbols import Box
from ..expression.enclosure import Enclosure
from ..expression.node import Node
from ..model.model import Model
from .paths import Path
from .stand_in import StandIn

Points = Float[np.ndarray, "1+n+m samples"]

_SAMPLES = 32
_ON_A_PATH = 12  # samples, as a polynomial may have thousands of terms
_ROUNDING = 1e-9  # of a polynomial's absolute terms


def _is_in(domain: Box, points: Points) -> Bool[np.ndarray, " samples"]:
    return np.all((domain[0] <= points.T) & (domain[1] >= points.T), axis=1)


def agree(rates: Sequence[Node], short: Simplified, points: Points) -> bool:
    """By intervals, so that no cancellation in either formula can raise a false alarm."""
    (lower, upper, is_nan), (least, most, _) = (
        Enclosure(nodes)(points, points) for nodes in (rates, short.rates)
    )
    apart = np.maximum(least - upper, lower - most)
    return not np.any(~is_nan & (apart > short.errors[:, None] * (1 + _ROUNDING)))


@dataclasses.dataclass(frozen=True)
class MultipliedOut(StandIn):
    name = "the formula that was multiplied out"
    model: Model
    short: Simplified
    domain: Box

    def holds(self, path: Path) -> bool:
        points = path.thinned(_SAMPLES).wrapped(self.model)
        return agree(self.model.dynamics, self.short, points[:, _is_in(self.domain, points)])

    def holds_samples(self) -> bool:
        shares = np.random.default_rng(0).random((_SAMPLES, self.domain.shape[1]))
        points = np.clip((1 - shares) * self.domain[0] + shares * self.domain[1], *self.domain)
        return agree(self.model.dynamics, self.short, points.T)


@dataclasses.dataclass(frozen=True)
class PolynomialModel(StandIn):
    """Its symbols' ranges, its rules, its rates and its limits, while a path stays in its box."""

    name = "the polynomial model"
    lifted: Lifted

    def holds(self, path: Path) -> bool:
        lifted, model = self.lifted, self.lifted.model
        stays = np.logical_and.accumulate(_is_in(lifted.domain, path.wrapped(model)))
        if not stays.any():
            return True
        has_arrived = path.arrives and bool(stays.all())
        path = path._replace(points=path.points[:, stays], arrives=has_arrived).thinned(_ON_A_PATH)
        with np.errstate(all="ignore"):
            return _Samples(lifted, path).hold()


class _Samples:
    """The scaled symbols along a path, read from the problem's own formulas."""

    def __init__(self, lifted: Lifted, path: Path) -> None:
        self.lifted, self.path, self.points = lifted, path, path.wrapped(lifted.model)
        self.values = np.zeros((len(lifted.centre), len(path.times)))
        self.doubts = 0 * self.values
        room = np.pad(path.error, (1, len(self.points) - 1 - len(path.error)))[:, None]
        cells = np.clip([self.points - room, self.points + room], *lifted.domain[..., None])
        self.read = sorted(set(lifted.symbols) - lifted.remainders)
        for i in self.read:
            lower, upper, _ = lifted.source.symbols.values(i, cells)
            self.values[i] = (lower / 2 + upper / 2 - lifted.centre[i]) / lifted.scale[i]
            self.doubts[i] = (upper - lower) / lifted.scale[i]
        self.doubts[sorted(lifted.remainders)] = 1

    def hold(self) -> bool:
        lifted, path, size = self.lifted, self.path, 1 + self.lifted.model.size
        slack = np.r_[0, path.error]
        boxes = np.stack([path.points[:size].T - slack, path.points[:size].T + slack])
        lower, upper = lifted.extents(boxes)[:, self.read]
        values, doubts = self.values[self.read], self.doubts[self.read]
        faults = [(values + doubts < lower) | (values - doubts > upper)]
        for i, rule in lifted.ring.rules.items():
            faults.append(self._differ(self._range({(i, i): 1}), self._range(rule)))
        denominator = self._range(lifted.denominator)
        faults.append(denominator[1] < lifted.least)
        for i, rate in self._rates().items():
            products = denominator * rate
            faults.append(self._differ(np.sort(products, axis=0), self._range(lifted.rates[i])))
        faults += [self._range(limit)[1] < 0 for limit in lifted.flow_limits(boxes)]
        if path.arrives:
            faults += [self._range(limit)[1, -1] < 0 for limit in lifted.target_limits(boxes)]
        return not any(np.any(fault) for fault in faults)

    def _rates(self) -> dict[int, np.ndarray]:
        """Of the scaled states and circles, by the chain rule."""
        lifted, model, points = self.lifted, self.lifted.model, self.points
        plain = np.vstack([np.ones(points.shape[1]), model.system.dynamics.on_host(points)])
        rates = {i: plain[i] / lifted.scale[i] for i in lifted.rates if i < len(plain)}
        for cosine, sine, angle, _ in lifted.source.circles:
            turning = sum(
                _terms(slope(angle, i), points).sum(0) * plain[i] for i in symbols_in([angle])
            )
            phase = _terms(angle, points).sum(axis=0)
            rates |= {cosine: -np.sin(phase) * turning, sine: np.cos(phase) * turning}
        return {i: rate for i, rate in rates.items() if i in lifted.rates}

    def _range(self, polynomial: Mapping[Monomial, Any]) -> Float[np.ndarray, "2 samples"]:
        terms = _terms(polynomial, self.values)
        widest = abs(_terms(polynomial, abs(self.values) + self.doubts)).sum(axis=0)
        spread = widest - abs(terms).sum(axis=0) + _ROUNDING * (1 + widest)
        return terms.sum(axis=0) + spread * [[-1], [1]]

    @staticmethod
    def _differ(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a[0] > b[1]) | (b[0] > a[1])


def _terms(
    polynomial: Mapping[Monomial, Any], values: np.ndarray
) -> Float[np.ndarray, "terms samples"]:
    terms = [np.asarray(c, float) * values[list(m)].prod(axis=0) for m, c in polynomial.items()]
    return np.reshape(terms, (len(terms), values.shape[1]))
