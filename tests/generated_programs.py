"""Seeded random JAX programs, from a vector of three floats to a vector of floats."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.interpolate import RegularGridInterpolator

import mintime_jax as mt

NUMBERS = [0.0, 1.0, -1.0, 0.5, 2.0, -3.0, 0.1, 7.25, 1e-3, np.inf, -np.inf, np.nan]
WHOLE = [jnp.int8, jnp.uint8, jnp.int32, jnp.uint32, jnp.int64]
KNOTS, HEIGHTS = np.array([-1.5, -0.2, 0.25, 1.0]), np.array([1.0, -2.0, 0.5, 3.0])
PAULI = np.array([[0, -1j, 0], [1j, 0, 0], [0, 0, 2]])
TABLE = mt.Table([KNOTS, KNOTS], np.outer(HEIGHTS, HEIGHTS[::-1]))

UNARY = """negative abs sign floor ceil trunc round square sqrt cbrt exp exp2 expm1 log log2 log1p
sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh nan_to_num reciprocal"""
BINARY = "add subtract multiply divide maximum minimum fmax power hypot arctan2 fmod mod"
COMPARE = "greater less greater_equal less_equal equal not_equal"


def _named(names):
    return [getattr(jnp, name) for name in names.split()]


def _number(rng):
    return rng.choice(NUMBERS if rng.random() < 0.35 else NUMBERS[:-3])


def _places(rng):
    return rng.integers(-4, 5, 3)


def _mode(rng):
    return str(rng.choice(["clip", "fill", "drop"]))


def _matrix(a, b):
    return jnp.outer(jnp.tanh(a), jnp.tanh(b)) / 4 + jnp.eye(3)


def _interp(rng, a):
    ends = [{}, {"left": 7.0}, {"right": "extrapolate"}, {"period": 3.0}]
    return jnp.interp(a, KNOTS, HEIGHTS, **ends[rng.integers(4)])


def _factored(rng, a, b):
    matrix, linalg = _matrix(a, b), jax.scipy.linalg
    flags = {name: bool(rng.integers(2)) for name in ("lower", "unit_diagonal", "left_side")}
    return [
        lambda: linalg.cho_solve(linalg.cho_factor(_matrix(a, a), flags["lower"]), b),
        lambda: linalg.lu_solve(linalg.lu_factor(matrix[::-1]), b),
        lambda: lax.linalg.triangular_solve(
            matrix, matrix.T, **flags, transpose_a=rng.random() < 0.5
        )[1],
    ][rng.integers(3)]()


def _interpolated(rng, a):
    if rng.random() < 0.5:
        return jax.scipy.ndimage.map_coordinates(HEIGHTS, [a + 1], 1, mode="nearest")
    return RegularGridInterpolator((KNOTS,), HEIGHTS, fill_value=_number(rng))(a[:, None])


def _scatter(rng, a, b):
    place = a.at[rng.permutation(5)[:3] - rng.integers(2) * 5]
    return getattr(place, rng.choice(["set", "add", "multiply", "min", "max"]))(b, mode=_mode(rng))


def _one_of(functions):
    return lambda rng, *args: functions[rng.integers(len(functions))](*args)


# Every value has the shape (3,). A recipe names the kinds of its arguments: floats, integers or
# Booleans; "a" is the kind of its result.
ANY_KIND = [
    ("baa", lambda rng, c, a, b: jnp.where(c, a, b.astype(a.dtype))),
    ("a", lambda rng, a: a.at[_places(rng)].get(mode=_mode(rng))),
    ("a", lambda rng, a: a.at[_places(rng)].get(mode="fill", fill_value=1)),
    ("aa", lambda rng, a, b: _scatter(rng, a, b.astype(a.dtype))),
    ("a", lambda rng, a: jnp.roll(a[::-1], rng.integers(3))),
    ("a", lambda rng, a: lax.pad(a, a[0], [(1, -3, 1)])),
    ("a", lambda rng, a: jnp.concatenate([a[:0], *jnp.split(jnp.tile(a, 2), [2])[::-1]])[:3]),
    ("ai", lambda rng, a, i: jnp.stack([a[i[0]], a[0], lax.dynamic_slice(a, (i[1],), (2,))[1]])),
    ("aa", lambda rng, a, b: lax.dynamic_update_slice(a, b[:2].astype(a.dtype), (1,))),
    ("a", lambda rng, a: jnp.full(3, _one_of(_named("sum prod max min"))(rng, a), a.dtype)),
    ("a", lambda rng, a: a + jnp.sum(a[:0], dtype=a.dtype) * jnp.prod(a[3:], dtype=a.dtype)),
    ("aa", lambda rng, a, b: jnp.outer(a, b.astype(a.dtype)).T @ a),
    ("aa", lambda rng, a, b: _one_of(_named("add multiply maximum minimum"))(rng, a, b)),
    ("iaa", lambda rng, i, a, b: lax.switch(i[0], [lambda: a, lambda: b.astype(a.dtype)] * 2)),
    ("a", lambda rng, a: lax.scan(lambda c, z: (c + z, c), a[0], a, reverse=rng.random() < 0.5)[1]),
]
CUMULATIVE = [lax.cumsum, lax.cumprod, lax.cummax, lax.cummin]
RECIPES = {
    "f": [
        *[("f", _one_of([*_named(UNARY), lax.rsqrt, lax.erf, lax.erfc, lax.logistic]))] * 8,
        *[("ff", _one_of(_named(BINARY)))] * 8,
        ("f", lambda rng, a: a ** rng.choice([-2, 0, 3, 0.5, -1.5, 2.0]).item()),
        ("f", lambda rng, a: lax.integer_pow(a, int(rng.integers(-3, 5)))),
        ("f", lambda rng, a: lax.round(a, lax.RoundingMethod(rng.integers(2)))),
        ("fff", lambda rng, *args: lax.clamp(*args)),
        ("f", lambda rng, a: _one_of(CUMULATIVE)(rng, a)),
        ("f", lambda rng, a: lax.cumsum(a, reverse=True)),
        ("f", _interp),
        ("ff", lambda rng, a, b: TABLE(a, b)),
        ("f", lambda rng, a: jnp.polyval(HEIGHTS, a)),
        ("ff", lambda rng, a, b: jnp.linalg.solve(_matrix(a, b), b)),
        ("f", lambda rng, a: a + jnp.zeros((3, 0)) @ a[:0]),
        ("f", lambda rng, a: np.diag([1.0, 0.0, 2.0]) @ a),
        ("f", lambda rng, a: a.at[1].apply(jnp.abs)),
        ("f", lambda rng, a: a.astype(rng.choice(["float16", "bfloat16"])).astype(float)),
        ("ff", lambda rng, a, b: ((a + 1j * b) ** 2).real),
        ("ff", lambda rng, a, b: abs(jnp.exp(1j * a) / (2j + b) - (PAULI @ (a - 1j * b)).conj())),
        ("fb", lambda rng, a, b: jnp.where(b, 1j * a, 2 + 1j).at[0].add(a[1]).cumsum().imag),
        ("ff", _factored),
        ("f", _interpolated),
        ("i", lambda rng, i: jnp.asarray(np.outer(KNOTS, HEIGHTS)).at[i, 2].get(mode=_mode(rng))),
        ("fi", lambda rng, a, i: a.at[i].get(mode=_mode(rng))),
        ("f", lambda rng, a: jnp.minimum(1, 1 / a)),
        ("i", lambda rng, i: i.astype(float)),
        ("b", lambda rng, b: b.astype(float)),
    ],
    "i": [
        *[("f", lambda rng, a: (a * rng.choice([1, 3, 100, 1e10])).astype(rng.choice(WHOLE)))] * 4,
        ("i", lambda rng, i: i.astype(rng.choice(WHOLE))),
        ("b", lambda rng, b: b.astype(rng.choice(WHOLE))),
        ("i", _one_of([*_named("negative abs sign invert"), lambda i: i**3, *CUMULATIVE])),
        ("ii", _one_of(_named("subtract floor_divide mod bitwise_and"))),
        ("i", lambda rng, i: jnp.full(3, jnp.bitwise_or.reduce(i))),
        ("i", lambda rng, i: jnp.clip(i, 0, 2)),
        ("f", lambda rng, a: jnp.searchsorted(KNOTS, a, side=str(rng.choice(["left", "right"])))),
        ("f", lambda rng, a: jnp.full(3, _one_of(_named("argmax argmin"))(rng, a))),
    ],
    "b": [
        *[("ff", _one_of(_named(COMPARE)))] * 4,
        ("ii", _one_of(_named(COMPARE))),
        *[("f", _one_of(_named("isnan isinf isfinite isposinf signbit")))] * 2,
        ("f", lambda rng, a: a.astype(bool)),
        ("i", lambda rng, i: i.astype(bool)),
        ("bb", _one_of(_named("logical_and logical_or logical_xor equal"))),
        ("b", _one_of([jnp.logical_not, lambda b: jnp.full(3, b.any() & ~b.all())])),
    ],
}


def _value(seed, kind, depth, z):
    """The seed fixes every choice, so that each trace sees the same program."""
    rng = np.random.default_rng(seed)
    if depth <= 0 or rng.random() < 0.1:
        known = np.array([_number(rng) for _ in range(3)])
        floats = [z, z[::-1], jnp.asarray(known), jnp.where(z > 0, known, z)][rng.integers(4)]
        whole = (3 * z).astype(int) if rng.random() < 0.6 else jnp.asarray(_places(rng))
        return {"f": floats, "i": whole, "b": floats > 0.1}[kind]
    recipes = ANY_KIND if rng.random() < 0.3 else RECIPES[kind]
    kinds, recipe = recipes[rng.integers(len(recipes))]
    own, *seeds = rng.integers(2**60, size=1 + len(kinds))

    def function(z):
        pairs = zip(seeds, kinds.replace("a", kind), strict=True)
        result = recipe(np.random.default_rng(own), *(_value(*p, depth - 1, z) for p in pairs))
        return result if result.dtype.kind in {"i": "iu"}.get(kind, kind) else result.astype(int)

    wrapper = rng.choice(["none"] * 6 + ["jit", "vmap"] + ["grad"] * (kind == "f"))
    if wrapper == "vmap":
        return jax.vmap(function)(jnp.stack([z, -z]))[1]
    if wrapper == "grad":
        return jax.grad(lambda z: function(z).sum())(z)
    return (jax.jit(function) if wrapper == "jit" else function)(z)


def generate(seed):
    return functools.partial(_value, seed, "f", 2 + seed % 2)
