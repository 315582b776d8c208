"""A running cost for the linear core, which is no higher than the problem's own:

    cost >= least + weight * |w| ** power

`w` is one of the core's pushes. Samples suggest the weight, and the exact algebra proves it.
"""

import contextlib
from fractions import Fraction

import numpy as np

from ..arithmetic.magnitude import Magnitude
from ..arithmetic.polynomial import plus, scaled
from ..arithmetic.rounding import down
from ..errors import UnsupportedError
from ..expression.algebra.reading import Reader
from ..expression.algebra.symbols import within_floats
from ..expression.formula import Formula
from ..expression.node import dot, norm, variable
from ..model.derived import Derived
from ..model.links import whole_box
from ..model.model import Model, sample_domain
from ..model.projection import Image
from .core import Push, core_problem, exact_core
from .costs import latest, least_rate, timed
from .memory import Memory

_SAMPLES = 1024
_SHORT = 1 - 1e-4  # of the weight that the samples allow
_WORTH = 0.02  # of the least rate: what a term must add, typically


def core_with_a_cost(memory: Memory, until: float) -> Image:
    """For the paths that cost no more. Its inputs are those of the two problems in time."""
    plain, least, horizon = timed(memory), least_rate(memory), latest(memory, until)
    core, model = exact_core(plain, horizon), plain.model
    points = sample_domain(
        model.system, horizon, _SAMPLES, (model.survey.lower, model.survey.upper)
    )
    spare, options = model.functions["cost"].on_host(points)[0] - least, []
    first = 1 + int(core.is_followed.sum())
    for push in core.pushes:
        own = [variable(first + k) for k in range(len(push.terms))]
        first, lengths = first + len(own), Formula.of([norm(push.terms)]).on_host(points)[0]
        for power, term in ((1, norm(own)), (2, dot(own, own))):
            with np.errstate(all="ignore"):
                weight = _SHORT * float(np.nanmin(np.r_[spare / lengths**power, np.inf]))
                options.append((weight * np.mean(lengths**power), push, power, weight, term))
    largest = Magnitude.of(core.controls[0].usual).max(0).sum(0)
    for gain, push, power, weight, term in sorted(options, key=lambda option: -option[0]):
        with contextlib.suppress(UnsupportedError), within_floats():
            if _WORTH * least < gain < np.inf:
                # The control may exceed the push by its doubt.
                more = push.doubt * weight * (2 * largest if power == 2 else 1.0)
                floor = float(
                    down(least - (more + _shortfall(model, push, power, weight, least)).upper)
                )
                if floor > least / 2:
                    return core_problem(
                        plain, horizon, running_cost=Derived([floor + weight * term])
                    )
    raise UnsupportedError("its running cost puts no price on the core's controls")


def _shortfall(model: Model, push: Push, power: int, weight: float, least: float) -> Magnitude:
    """The most by which `cost - least`, which is not negative, is below `weight |w| ** power`."""
    nodes = [*model.formulas["cost"], *push.terms]
    reader = Reader(whole_box(model), nodes)
    (cost, *terms), denominator, smallest = reader.quotients(nodes)
    if not reader.doubtful.isdisjoint(nodes):
        raise UnsupportedError("the cost or the push is no polynomial")
    times, spare = reader.ring.times, plus(cost, scaled(denominator, -least))
    square = scaled(plus(*(times(term, term) for term in terms)), Fraction(weight) ** (2 // power))
    margin = plus(times(spare, spare if power == 1 else denominator), scaled(square, -1))
    deficit = Magnitude.of(min(reader.symbols.least(margin), 0.0)) / smallest / smallest
    return deficit.sqrt() if power == 1 else deficit
