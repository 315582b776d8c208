"""Enclosures of JAX functions, and their values at 60 digits."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath
import numpy as np

from mintime_jax.arithmetic import taylor
from mintime_jax.certify import tape
from mintime_jax.certify.models import Batched
from mintime_jax.expression.call import calls_in
from mintime_jax.expression.enclosure import Enclosure
from mintime_jax.expression.node import variable
from mintime_jax.model.tracing import trace
from mintime_jax.runtime.kernel import compiler_options

mpmath.mp.dps = 60
LANDMARKS = [0.0, 1.0, -1.0, 0.5, np.pi / 2, -np.pi, 2.0]


def expressions(function, size=2):
    """`function` takes a vector of `size` variables, which stand in for `(t, x)`."""
    return trace("test", lambda t, x: function(jnp.append(t, x)), size - 1).expressions()


def random_boxes(rng, count, size=2):
    """Wide, tiny and degenerate, and often on or beside a pole, a kink or the end of a domain."""
    shape = (size, count)
    near = rng.choice(LANDMARKS, shape) + rng.choice([0, 1, -1], shape) * 10.0 ** rng.uniform(
        -16, -1, shape
    )
    anywhere = rng.normal(size=shape) * rng.choice([0.5, 2, 30], shape)
    center = np.where(rng.random(shape) < 0.4, near, anywhere)
    sides = 10.0 ** rng.choice([-15, -9, -4, -2, -1, -0.5, 0.5], shape) * (
        rng.random((2, *shape)) < 0.8
    )
    return center - sides[0], center + sides[1]


def _run(xp, machine, tables, code, lower, upper):
    registers = tape.run(xp, machine, tables, code, taylor.variables(xp, lower, upper), len(lower))
    return registers[code.outputs]


_compiled = jax.jit(_run, static_argnums=(0, 1), compiler_options=compiler_options())


def models(nodes, lower, upper, xp=np, machine=None):
    inputs = [variable(i) for i in range(len(lower))]
    if calls_in(nodes):
        with np.errstate(all="ignore"):
            rows = Batched(nodes, inputs, len(inputs))(taylor.variables(np, lower, upper))
        return [taylor.unpack(row, len(lower)) for row in rows]
    machine, tables, code = tape.assemble(nodes, inputs, machine or tape.Machine())
    with np.errstate(all="ignore"):
        rows = (_run if xp is np else _compiled)(xp, machine, tables, code, lower, upper)
    return [taylor.unpack(np.asarray(row), len(lower)) for row in rows[: len(nodes)]]


def points_in(rng, lower, upper, count=3):
    return [lower, upper, *np.clip(rng.uniform(lower, upper, (count, *lower.shape)), lower, upper)]


def exact(floats):
    return np.vectorize(Fraction, [object])(floats)


def is_within(true, enclosure):
    """Whether a `MidRad` holds these rationals. One that is not finite holds anything."""
    is_finite = np.isfinite(enclosure.middle) & np.isfinite(enclosure.radius)
    apart = abs(true - exact(np.where(is_finite, enclosure.middle, 0)))
    return np.all(apart <= np.where(is_finite, enclosure.radius, np.inf))


def as_mpf(number):
    number = Fraction(number)
    return mpmath.mpf(number.numerator) / number.denominator


def assert_in_model(model, box, point, column, value):
    """`box` is the pair of corners of all boxes; `point` lies in the one numbered `column`."""
    center, radius = (part[:, column] for part in taylor.coordinates(np, *box))
    xi = [
        (as_mpf(z) - c) / r if r else 0
        for z, c, r in zip(point, center.tolist(), radius.tolist(), strict=True)
    ]
    monomials = [1, *xi, *(xi[i] * xi[j] for i, j in zip(*taylor.pairs(len(xi)), strict=True))]
    weights = np.r_[model.constant[column], model.linear[:, column], model.quadratic[:, column]]
    error = abs(value - mpmath.fsum(as_mpf(w) * m for w, m in zip(weights, monomials, strict=True)))
    context = (point, box[0][:, column], box[1][:, column], value)
    assert error <= float(model.remainder[column]), context
    assert float(model.range.lower[column]) <= value <= float(model.range.upper[column]), context


def assert_encloses(nodes, reference, rng, count=60, xp=np, machine=None):
    """Returns how many values were checked against a finite bound."""
    box = random_boxes(rng, count)
    found, intervals, checked = models(nodes, *box, xp, machine), Enclosure(nodes)(*box), 0
    for points in points_in(rng, *box):
        for column, point in enumerate(points.T.tolist()):
            try:
                values = np.ravel(np.array(reference(*map(mpmath.mpf, point)), object))
            except (ZeroDivisionError, OverflowError, TypeError):
                continue
            for i, (model, value) in enumerate(zip(found, values, strict=True)):
                if isinstance(value, mpmath.mpc) or not mpmath.isfinite(value):
                    assert model.range.undefined[column], point
                    continue
                assert (
                    float(intervals.lower[i, column]) <= value <= float(intervals.upper[i, column])
                ), point
                assert_in_model(model, box, point, column, value)
                checked += np.isfinite(model.remainder[column])
    return checked
