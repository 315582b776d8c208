"""Each operation against exact rationals, at the corners of its operands.

Operands span all magnitudes, down to those whose products underflow, and hold zeros and ones.
"""

import math
import operator
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from exact import as_mpf, exact, is_within
from numpy import inf

from mintime_jax.arithmetic import rounding
from mintime_jax.arithmetic.definite import is_positive
from mintime_jax.arithmetic.exponential import exponential
from mintime_jax.arithmetic.interval import Interval, product
from mintime_jax.arithmetic.magnitude import Magnitude
from mintime_jax.arithmetic.midrad import MidRad


def floats(rng, *shape):
    decades = rng.choice([0, 0, 8, 100]) * rng.uniform(-1, 1, shape) - rng.choice([0, 0, 0, 165])
    values = rng.normal(size=shape) * 10.0**decades
    return np.where(rng.random(shape) < 0.2, rng.choice([0.0, 1, -1], shape), values)


def enclosure(rng, *shape):
    """And one of its corners."""
    middle = floats(rng, *shape)
    radius = abs(middle) * rng.random(shape) * rng.choice([0, 0, 1e-17, 1e-3, 3])
    return MidRad(middle, radius), exact(middle) + rng.choice([-1, 1], shape) * exact(radius)


def trials(count=200):
    return map(np.random.default_rng, range(count))


def test_single_floats_round_outward():
    for rng in trials(50):
        a, b, c = floats(rng, 3, 20)
        x, y, z = map(exact, (a, b, c))
        for computed, true in ((a + b, x + y), (a * b, x * y), ((a - b) / 3 * c, (x - y) / 3 * z)):
            assert np.all((rounding.down(computed) <= true) & (true <= rounding.up(computed)))
        assert np.all((rounding.before(a * b) <= x * y) & (x * y <= rounding.after(a * b)))
        assert np.all(x * y - z <= rounding.above(a * b - c, abs(a * b) + abs(c), 2))
        assert np.all(
            abs(exact(a + b - c) - (x + y - z)) <= rounding.roundoff(sum(map(abs, (a, b, c))), 2)
        )
        assert np.all(rounding.total_below(abs(a)) <= np.cumsum(abs(x)))


def test_directed_sums_and_fractions_give_the_nearest_float():
    for rng in trials(50):
        a, b = floats(rng, 2, 20)
        true, below, above = exact(a) + exact(b), rounding.sum_below(a, b), rounding.sum_above(a, b)
        assert np.all((below <= true) & (true < rounding.after(below)))
        assert np.all((rounding.before(above) < true) & (true <= above))
        assert below.tolist() == list(map(rounding.float_below, true))
        assert above.tolist() == list(map(rounding.float_above, true))
    assert rounding.sum_below(1e308, 1e308) < inf == rounding.sum_below(inf, 1.0)
    assert rounding.up(np.array([-inf, inf])).tolist() == [-inf, inf]


def test_planes_in_single_precision_lie_above():
    for rng in trials(50):
        bases, slopes = rng.normal(size=40), rng.normal(size=(40, 12)) * 10 ** rng.uniform(-9, 9)
        places, (raised, rounded) = rng.uniform(-1, 1, 12), rounding.single_above(bases, slopes, 1)
        computed = (raised + rounded @ places.astype(np.float32)).astype(float)
        assert np.all(exact(bases) + exact(slopes) @ exact(places) <= computed)


@pytest.mark.parametrize("name", ["add", "sub", "mul", "truediv", "matmul"])
def test_midpoints_and_radii(name):
    function, finite = getattr(operator, name), 0
    for rng in trials():
        (a, x), (b, y) = enclosure(rng, 4, 4), enclosure(rng, 4, 4)
        if name == "truediv":
            b, y = b + 1.0 * (y == 0), y + (y == 0)
        found = function(a, b)
        assert is_within(function(x, y), found)
        assert np.all((found.lower <= function(x, y)) & (function(x, y) <= found.upper))
        assert np.all(abs(function(x, y)) <= found.magnitude.upper)
        if name != "truediv":
            assert is_within(function(exact(a.middle), y), function(a.middle, b))
        finite += np.isfinite(found.radius).sum()
    assert finite > 2400


def test_their_sums_ends_and_supports():
    for rng in trials():
        (a, x), (b, y), groups = enclosure(rng, 30), enclosure(rng, 30), np.arange(30) % 4
        assert is_within(x.sum(), a.sum(0)) and is_within(np.cumsum(x), a.cumsum())
        assert is_within(np.array([x[groups == k].sum() for k in range(4)]), a.sums(groups))
        assert is_within(x, a.hull(b)) and is_within(y, a.hull(b))
        assert is_within(x + y, a.widened(b.magnitude))
        assert is_within(x / 3, MidRad.rounded((x / 3).astype(float)))
        box = np.sort(floats(rng, 2, 30), axis=0)
        assert all(is_within(end, MidRad.between(*box)) for end in exact(box))
        assert (x * exact(box)).max(axis=0).sum() <= a.most_on(*box)


def test_they_are_tight_and_keep_what_is_exact():
    a, b = np.random.default_rng(0).uniform(1, 2, (2, 50, 50))
    assert np.all((MidRad.of(a) @ b).radius < 1e-14 * (a @ b))
    assert not (MidRad.of(a) * -1.0 + 0.0).radius.any()
    open_ended = MidRad.between(np.array([-inf, 0, 1]), np.array([inf, 0, 1]))
    assert (np.eye(3) @ open_ended).radius[1] == 0
    assert (np.eye(3) @ open_ended).ends[:, 0].tolist() == [-inf, inf]
    assert 3 <= MidRad.of([3.0, 0]).most_on(-inf, np.array([1, inf])) < 3 + 1e-14
    assert MidRad(np.zeros(1), np.full(1, 1e-300)).most_on(-inf, 1.0) == inf


@pytest.mark.parametrize("bad", [np.nan, 1e308])
def test_nan_and_overflow_leave_no_bound(bad):
    a = MidRad.of(np.full(2, bad))
    for found in (a + a, a * a, a @ a.middle, a.sum(0), a / 1e-9, a / MidRad.between(-1.0, 1.0)):
        assert np.all((found.lower == -inf) & (found.upper == inf))
    assert np.all((a.magnitude * 9).upper == inf) and not (a.magnitude * 0).upper.any()


def test_magnitudes_round_up():
    for rng in trials():
        a, b = floats(rng, 2, 5, 5)
        size, x, y = Magnitude.of(a), abs(exact(a)), abs(exact(b))
        pairs = [(size + b, x + y), (size * b, x * y), (size @ b, x @ y), (b @ size, y @ x)]
        pairs += [(size.sum(0), x.sum(0)), (size[0].cumsum(), np.cumsum(x[0]))]
        pairs += [(Magnitude.between(a, b), abs(exact(a) - exact(b))), (size / 3, x / 3)]
        for found, true in pairs:
            assert np.all((true <= found.upper) & ((found.upper == 0) == (true == 0)))
            assert np.all(found.upper <= true * Fraction(1 + 1e-14) + Fraction(1e-280))
        assert np.all(exact(size.sqrt().upper) ** 2 >= x)
        assert np.all(exact(size.norm(0).upper) ** 2 >= (x * x).sum(0))
        assert mpmath.exp(power := rng.uniform(0, 700)) <= float(Magnitude.of(power).exp().upper)


@pytest.mark.parametrize("name", ["add", "sub", "mul", "truediv", "matmul"])
def test_intervals(name):
    function = getattr(operator, name)
    for rng in trials():
        boxes = np.sort(floats(rng, 2, 2, 4, 4), axis=1)
        boxes[1][boxes[1] == 0] = np.nextafter(0, 1) if name == "truediv" else 0
        a, b = (Interval(*np.sort(box, axis=0), np.zeros((4, 4), bool)) for box in boxes)
        x, y = (exact(np.where(rng.random((4, 4)) < 0.5, *box)) for box in boxes)
        with np.errstate(all="ignore"):
            found = product(np, x.astype(float), b) if name == "matmul" else function(a, b)
        assert np.all((found.lower <= function(x, y)) & (function(x, y) <= found.upper))


@pytest.mark.parametrize("scale", [1e-3, 3, 300])
@pytest.mark.parametrize("doubt", [0, 1e-6])
def test_the_exponential(scale, doubt):
    """By mpmath, at 60 digits."""
    rng = np.random.default_rng(0)
    middle = scale * (rng.normal(size=(3, 3)) - 2 * np.eye(3)) * [[1, 1, 1], [1, 1, 1], [0, 0, 1]]
    step = exponential(MidRad(middle, doubt * abs(middle)), 0.01)
    corner = exact(middle) + rng.choice([-1, 1], (3, 3)) * exact(doubt * abs(middle))
    matrix = mpmath.matrix(np.vectorize(as_mpf)(corner).tolist())

    def rational(found):
        return np.vectorize(lambda z: Fraction(mpmath.nstr(z, 55)))(found.tolist())

    flows = [mpmath.expm(matrix * 0.01 * k / 4) for k in range(17)]
    assert is_within(np.array([*map(rational, flows[::4])]), step.powers(2))
    assert all(is_within(rational(flow), step.throughout) for flow in flows[:5])
    integral = rational(matrix**-1 * (flows[4] - flows[0]))
    assert is_within(integral, step.integral)
    assert np.all(abs(integral) <= step.absolute_integral.upper)
    assert step.end.radius.max() < 1e-12 + 1e3 * doubt and not step.powers(2).radius[:, 2, :2].any()


def test_no_indefinite_matrix_passes_as_positive():
    """Their least eigenvalues are within a few roundings of 0."""
    passed = 0
    for rng in trials():
        factor, shift = rng.normal(size=(4, 3)), rng.choice([-1, 1]) * 10 ** rng.uniform(-17, -11)
        matrix = factor @ factor.T + shift * np.eye(4)
        if is_positive(MidRad.of(matrix)):
            rest, passed = exact(matrix), passed + 1
            for _ in range(4):
                assert rest[0, 0] > 0
                rest = rest[1:, 1:] - np.outer(rest[0, 1:], rest[0, 1:]) / rest[0, 0]
    assert passed > 20 and not is_positive(MidRad.of(np.diag([1, math.nan])))


def test_the_radius_of_an_envelope_serves_every_matrix_of_its_stack():
    for rng in trials():
        (a, x), (stack, ys) = enclosure(rng, 2, 3), enclosure(rng, 4, 3, 2)
        radius = (a @ stack.envelope).radius
        for middle, y in zip(stack.middle, ys, strict=True):
            assert is_within(x @ y, MidRad(a.middle @ middle, radius))
