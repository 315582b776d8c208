"""Generated networks against their values at 60 digits, and problems that hold one."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from exact import assert_encloses, expressions
from reference import line
from scipy.integrate import quad

import mintime_jax as mt
from mintime_jax.certify.memory import Memory
from mintime_jax.certify.tabulated import tabulated
from mintime_jax.expression import network
from mintime_jax.expression.calculus import derivative, inlined
from mintime_jax.expression.call import calls_in
from mintime_jax.expression.formula import Formula
from mintime_jax.expression.node import ordered
from mintime_jax.model.build import build_model
from mintime_jax.runtime.messages import packed, unpacked

pytestmark = pytest.mark.usefixtures("float64")

ACTIVATIONS = {
    jnp.tanh: mpmath.tanh,
    jnp.sin: mpmath.sin,
    jax.nn.relu: lambda z: max(z, 0),
    jax.nn.leaky_relu: lambda z: z if z >= 0 else 0.01 * z,
    jax.nn.elu: lambda z: z if z > 0 else mpmath.expm1(z),
    jax.nn.swish: lambda z: z / (1 + mpmath.exp(-z)),
    jax.nn.softplus: lambda z: mpmath.log(1 + mpmath.exp(z)),
    jax.nn.hard_tanh: lambda z: min(max(z, -1), 1),
}
_root = {jnp: jnp.sqrt, mpmath: mpmath.sqrt}
JOINS = [
    lambda xp, before, after: after,
    lambda xp, before, after: before + after,
    lambda xp, before, after: before[::-1] * after / 4,
    lambda xp, before, after: (own := after - after.sum() / 16) / _root[xp]((own * own).sum() + 1),
]


def generated(seed):
    """The same network for JAX, and for mpmath."""
    rng, kinds = np.random.default_rng(seed), list(ACTIVATIONS)
    first, last, bias = (rng.normal(size=shape) for shape in ((16, 2), (2, 16), 16))
    middle = [
        (rng.normal(size=(16, 16)).astype(np.float32) / 4, JOINS[(seed + k) % len(JOINS)])
        for k in range(1 + seed % 2)
    ]

    def run(xp, z):
        own = kinds[seed % len(kinds)]
        act = own if xp is jnp else np.vectorize(ACTIVATIONS[own], [object])
        known = (lambda a: a) if xp is jnp else (lambda a: a.astype(float).astype(object))
        hidden = act(known(first) @ z + known(bias))
        for weights, join in middle:
            hidden = join(xp, hidden, act(hidden @ known(weights)))
        return known(last) @ hidden

    return lambda z: run(jnp, z), lambda *z: run(mpmath, np.array(z, object))


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(k, marks=pytest.mark.slow) for k in range(8, 100))]
)
def test_a_generated_network_is_one_call_and_is_enclosed(seed):
    function, exactly = generated(seed)
    nodes, rng = expressions(function), np.random.default_rng(seed)
    assert len(calls_in(nodes)) == 1 and len(ordered(nodes)) == 4
    assert assert_encloses(nodes, exactly, rng, count=12) > 40
    points = rng.normal(size=(2, 5))
    values, slopes = (jax.vmap(f, 1, -1)(points) for f in (function, jax.jacfwd(function)))
    for same in (nodes, inlined(nodes), unpacked(packed(nodes))):
        np.testing.assert_allclose(Formula.of(same).on_host(points), values, atol=1e-12)
    np.testing.assert_allclose(Formula.of(derivative(nodes, 1)).on_host(points), slopes[:, 1])


def test_the_kernel_encloses_too(monkeypatch):
    monkeypatch.setattr(network, "_WORTH_COMPILING", 0)
    function, exactly = generated(0)
    assert assert_encloses(expressions(function), exactly, np.random.default_rng(0), count=20) > 60


def test_the_formula_does_not_grow_with_the_width():
    def length(width):
        net = eqx.nn.MLP(2, 2, width, 3, jnp.tanh, key=jax.random.key(0))
        ((callee, _),) = calls_in(expressions(net))
        return len(ordered(callee.outputs))

    assert length(32) == length(512) < 30


@pytest.mark.parametrize("act", [jnp.sign, jnp.floor, lambda z: jnp.where(z > 0, z + 1, z)])
def test_a_network_that_jumps_is_written_out_so_that_the_proof_of_a_path_sees_it(act):
    net = eqx.nn.MLP(2, 2, 24, 2, act, key=jax.random.key(0))
    assert not calls_in(expressions(net))


def with_a_spike(height, at=0.43217, width=1e-5):
    """A speed of about 1. Three of its units make a triangle, which the next layer passes on."""
    rng = np.random.default_rng(0)
    slopes, biases = rng.normal(size=(2, 64))
    slopes[:3], biases[:3] = 1 / width, np.array([1, 0, -1]) - at / width
    hidden, last = rng.normal(size=(64, 64)) / 8, rng.normal(size=64) / 80
    hidden[:, :3] = hidden[0] = 0
    hidden[0, :3], last[0] = (1, -2, 1), height
    return lambda x: 1 + last @ jax.nn.relu(hidden @ jax.nn.relu(slopes * x + biases))


def test_a_spike_between_all_samples_widens_the_error_of_the_table():
    def error(height):
        speed = with_a_spike(height)
        problem = line(lambda t, x, u: u * speed(x[0]))
        smaller = tabulated(Memory(build_model(problem)), 2.0, 512).model
        return smaller.system.controls.upper[-1]

    assert error(0.0) < 0.01 and error(5.0) > 4.9


def test_a_spike_between_all_samples_gets_no_false_bound():
    """A lane that no search finds is six times as fast, and takes 0.44 to get to."""
    speed = with_a_spike(5.0)
    problem = mt.Problem(
        lambda t, x, u: [u[0] * speed(x[1]), u[1]],
        [0, 0],
        mt.Box([-1, -1], [4, 1]),
        mt.Box([-1, -1], 1),
        mt.Box([3, -np.inf], np.inf),
    )
    records = []
    stop = {"callback": records.append, "should_stop": lambda: any(r.lower_bound for r in records)}
    solution = mt.solve(problem, **stop)
    assert 0 < solution.lower_bound <= 0.43217 + 3 / float(speed(0.43217))


@pytest.mark.parametrize(
    ("act", "methods"), [(jax.nn.relu, None), (jnp.tanh, ["collocation", "blocks", "tube"])]
)
def test_both_ends_are_proved_through_a_network(act, methods, tmp_path):
    net = eqx.nn.MLP(1, "scalar", 64, 2, act, key=jax.random.key(1))
    speed = jax.jit(lambda x: 1 + 4 * net(3 * jnp.atleast_1d(x)) ** 2 + x)
    time = quad(lambda x: 1 / float(speed(x)), 0, 1, epsabs=1e-6, epsrel=1e-6, limit=400)[0]
    solution = mt.solve(problem := line(lambda t, x, u: u * speed(x[0])), methods=methods)
    assert solution.status is mt.Status.CERTIFIED and solution.trajectory.is_proved
    assert solution.lower_bound <= time == pytest.approx(solution.upper_bound, rel=1e-4)
    solution.save(tmp_path / "solution.npz")
    assert mt.verify(problem, mt.load(tmp_path / "solution.npz")).ok


def test_a_table_is_refined_until_its_error_leaves_room_for_the_gap(monkeypatch, tmp_path):
    monkeypatch.setattr("mintime_jax.solver.blocks._MOST_FIRST_CELLS", 8)
    net = eqx.nn.MLP(1, "scalar", 64, 2, jnp.sin, key=jax.random.key(1))
    problem = line(lambda t, x, u: u * (2 + net(9 * x)))
    solution = mt.solve(problem, methods=["collocation"])
    solution = mt.solve(
        problem, methods=["blocks"], gap=0.02, time_limit=40, initial_guess=solution.trajectory
    )
    relaxation = solution._certificate.parts[0].relaxation
    assert relaxation.kind == "table" and relaxation.cells > 8 and solution.gap <= 0.02
    solution.save(tmp_path / "solution.npz")
    assert mt.verify(problem, mt.load(tmp_path / "solution.npz")).ok


def test_a_proof_that_holds_only_for_the_formula_as_it_was_traced_verifies():
    class OnScalars(NamedTuple):
        lower_bound: float

        def check(self, memory, certifier, clock):
            return None if calls_in(memory.model.dynamics) else self.lower_bound

    net = eqx.nn.MLP(1, "scalar", 24, 2, jnp.tanh, key=jax.random.key(1))
    found = mt.solve(problem := line(lambda t, x, u: u * (2 + net(x))), methods=["collocation"])
    stored = dataclasses.replace(found, lower_bound=0.1, _certificate=OnScalars(0.1))
    assert mt.verify(problem, stored).lower_bound == 0.1


def test_the_error_of_a_table_is_the_true_one_or_a_little_more():
    net = eqx.nn.MLP(1, "scalar", 64, 2, jnp.sin, key=jax.random.key(1))
    model = build_model(line(lambda t, x, u: u * (2 + net(3 * x))))
    smaller, inputs = tabulated(Memory(model), 9.0, 256)
    xs = np.linspace(model.system.lower[0], model.system.upper[0], 5001)
    true = abs(Formula.of(inputs[-1:]).on_host(np.stack([0 * xs, xs, 0 * xs]))).max()
    assert true <= smaller.system.controls.upper[-1] < 1.9 * true
