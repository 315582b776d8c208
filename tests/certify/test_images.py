"""Relaxations to momenta, outer states and priced cores; and bounds from an energy."""

import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy import inf

import mintime_jax as mt
from mintime_jax.certify.chosen_reach import whole_reach, with_wider_reaches
from mintime_jax.certify.energy.bounds import by_energy
from mintime_jax.certify.memory import Memory
from mintime_jax.certify.relaxation import cost_of, relaxed
from mintime_jax.errors import UnsupportedError
from mintime_jax.loop.options import Options
from mintime_jax.model.blocks import outer_states
from mintime_jax.model.build import build_model
from mintime_jax.model.relaxation import Relaxation
from mintime_jax.runtime.clock import Clock
from mintime_jax.solver.run import make_task, run
from mintime_jax.witness.boxes import TheReach
from mintime_jax.witness.paths import random_path
from mintime_jax.witness.relaxations import TheRelaxation

pytestmark = pytest.mark.usefixtures("float64")


def free(size):
    return mt.Box([-inf] * size, inf)


def paths(model, duration, count=6):
    rng = np.random.default_rng(0)
    return [random_path(model, duration, rng).path for _ in range(count)]


def crane(gain=1.0, friction=0.0):
    """Its masses add up to 4, so its centre of mass takes the time 4."""

    def rates(t, x, u):
        c, s = jnp.cos(x[1]), jnp.sin(x[1])
        force = gain * u[0] - friction * jnp.tanh(x[2])
        trolley = (force + 3 * s * (0.3 * x[3] ** 2 + 9.81 * c)) / (1 + 3 * s * s)
        return [x[2], x[3], trolley, -(c * trolley + 9.81 * s) / 0.3]

    return mt.Problem(rates, [0] * 4, free(4), mt.Box(-2, 2), [2, 0, 0, 0])


def test_a_centre_of_mass_bounds_a_crane(tmp_path):
    solution = mt.solve(crane(), gap=0.02, methods=["collocation", "blocks", "linear"])
    assert 3.9 < solution.lower_bound <= 4 <= solution.upper_bound
    solution.save(tmp_path / "crane", feedback=False)
    loaded = mt.load(tmp_path / "crane")
    assert loaded._certificate.parts[0].relaxation.kind == "momenta"
    assert mt.verify(crane(), loaded).ok
    assert mt.verify(crane(gain=1.1), loaded).lower_bound == 0


def test_momenta_hold_the_paths_of_their_own_problem_alone():
    smaller = relaxed(Memory(build_model(crane())), Relaxation("momenta", until=4.0))
    for gain in (1.0, 1.01):
        model = build_model(crane(gain))
        assert all(map(TheRelaxation(model, smaller).holds, paths(model, 2.0))) == (gain == 1)
    with pytest.raises(UnsupportedError):
        relaxed(Memory(build_model(crane(friction=0.1))), Relaxation("momenta", until=4.0))


def rocket(thrust=1.0, price=None):
    """The squares of its two controls give the thrust, and their difference turns it."""

    def rates(t, x, u):
        lift = thrust * (u[0] ** 2 + u[1] ** 2)
        return [
            x[2],
            x[3],
            -lift * jnp.sin(x[4]),
            lift * jnp.cos(x[4]) - 1,
            x[5],
            9 * (u[0] - u[1]),
        ]

    top, cost = np.array([inf] * 5 + [2]), price and (lambda t, x, u: 1 + price * u @ u)
    target = mt.Box([1, 0, 0, 0, -inf, -inf], [1, 0, 0, 0, inf, inf])
    return mt.Problem(
        rates, [0] * 6, mt.Box(-top, top), mt.Box([0, 0], 1), target, running_cost=cost
    )


def test_an_inner_state_becomes_a_control():
    model = build_model(rocket())
    assert outer_states(model) == (0, 2, 4)
    smaller = relaxed(Memory(model), Relaxation("block", block=(0, 1, 2, 3, 4)))
    controls = smaller.memory.model.system.controls
    np.testing.assert_allclose(controls.upper, [1, 1, 2])
    for thrust in (1.0, 1.01):
        other = build_model(rocket(thrust))
        assert all(map(TheRelaxation(other, smaller).holds, paths(other, 1.0))) == (thrust == 1)


def test_a_core_keeps_the_price_of_its_thrust():
    smaller = relaxed(Memory(build_model(rocket(price=2.0))), Relaxation("core", until=9.0))
    cost = smaller.memory.model.in_time.functions["cost"]
    assert cost.on_host(np.array([[0] * 5 + [0.6, 0.8]]).T).item() == pytest.approx(3, rel=1e-3)
    for price in (2.0, 1.99):
        model = build_model(rocket(price=price))
        assert all(map(TheRelaxation(model, smaller).holds, paths(model, 2.0))) == (price == 2)


def spin(start=1.0):
    return mt.Problem(
        lambda t, x, u: [-0.1 * x[0] - u[0] * x[1], 0.01 * (1 - x[1]) + u[0] * x[0]],
        [0, start],
        free(2),
        mt.Box(-1, 1),
        [0, 0],
    )


def top():
    """Euler's equations, with an attitude."""
    return dataclasses.replace(mt.problems.get("satellite"), states=free(7))


def pushed():
    """Full force along one axis attains the bound: the state is t."""
    return mt.Problem(
        lambda t, x, u: [u[0] + x[1] ** 2, -x[0] * x[1]], [0, 0], free(2), mt.Box(1, 1), [1, 0]
    )


@pytest.mark.parametrize(
    ("make", "horizon", "states", "most"),
    [
        (spin, 40, [0, 1], 1.5),
        (top, 28, range(7), 2),
        (crane, 2, [2, 3], 400),
        (pushed, 5, [0, 1], 5.5),
    ],
)
def test_an_energy_bounds_the_states(make, horizon, states, most):
    model, times = build_model(make()), np.linspace(0, horizon, 33)
    boxes = by_energy(model, times)
    assert np.all(boxes[-1, 1, states] < most)
    for path in paths(model, horizon):
        own = boxes[np.searchsorted(times, path.times).clip(1, 32) - 1]
        assert np.all((own[:, 0] <= path.states.T) & (own[:, 1] >= path.states.T))


@pytest.mark.parametrize("rates", [lambda x: [x[0] * x[1], x[0] ** 2], lambda x: x * abs(x)])
def test_what_blows_up_gets_no_bound(rates):
    """Both states are 1 / (1 - t)."""
    problem = mt.Problem(lambda t, x, u: rates(x), [1, 1], free(2), mt.Box(0, 1), [2, 2])
    assert np.isinf(by_energy(build_model(problem), np.linspace(0, 1, 33))[-1]).all()


@pytest.mark.parametrize("cost", [None, lambda t, x, u: 0.5 + u[0] ** 2])
def test_the_reach_takes_it_up(cost):
    memory = Memory(model := build_model(dataclasses.replace(spin(), running_cost=cost)))
    reach = TheReach(model, whole_reach(memory, 40.0))
    assert reach.reach.onward.upper[:, 1:3].max() < 2
    assert all(map(reach.holds, paths(model, 40.0)))
    further = build_model(dataclasses.replace(spin(1.1), running_cost=cost))
    assert not any(map(reach.holds, paths(further, 40.0)))
    older, _ = with_wider_reaches(memory)
    assert whole_reach(older, 40.0).onward.upper[:, 1:3].max() > 100


@pytest.mark.parametrize(("name", "make"), [("momenta", crane), ("energy", spin)])
def test_a_stored_proof_verifies(name, make):
    stored = mt.load(Path(__file__).parents[1] / f"data/version-4-{name}.npz")
    assert mt.verify(make(), stored).lower_bound == stored.lower_bound > 0


def swing(price=1.0):
    """At a fixed time."""
    return mt.Problem(
        lambda t, x, u: [u[0] - jnp.sin(x[0])],
        [0],
        free(1),
        mt.Box(-3, 3),
        lambda t, x: jnp.array([1 - x[0], 1 - t]),
        horizon=1,
        running_cost=lambda t, x, u: 1e-3 + price * u[0] ** 2,
    )


@pytest.mark.parametrize("end", [None, lambda t, x: 1 + x[0] ** 2])
def test_a_cost_is_paid_in_time(end, tmp_path):
    problem = dataclasses.replace(swing(), terminal_cost=end)
    solution = mt.solve(problem, methods=["collocation", "blocks", "tube"], time_limit=40)
    assert solution.status == "certified"
    solution.save(tmp_path / "paid", feedback=False)
    loaded = mt.load(tmp_path / "paid")
    assert loaded._by_cost._certificate.parts[0].relaxation.kind == "mayer"
    assert mt.verify(problem, loaded).ok
    assert mt.verify(dataclasses.replace(swing(0.95), terminal_cost=end), loaded).lower_bound == 0


def test_no_more_is_paid_than_a_path_costs():
    best = mt.solve(swing(), methods=["collocation"]).upper_bound
    memory, generous = Memory(build_model(swing())), Relaxation("mayer", until=1.5 * best)
    smaller = relaxed(memory, generous)
    task = make_task(smaller.memory.model, Options(methods=("tube",)), Clock.start(3))
    assert 0 < cost_of(memory, generous, run(task).solution.lower_bound) <= best
    for price in (1.0, 1.01):
        model = build_model(swing(price))
        assert all(map(TheRelaxation(model, smaller).holds, paths(model, 0.5))) == (price == 1)


def test_a_pull_either_way_counts():
    """The state is -t, and the term that drives it has a negative coefficient."""
    problem = dataclasses.replace(pushed(), controls=mt.Box(-1, -1), target=[-1, 0])
    assert -5.5 < by_energy(build_model(problem), np.linspace(0, 5, 33))[-1, 0, 0] <= -5


@pytest.mark.parametrize("seed", range(12))
def test_generated_energies(seed):
    """Forces that do no work in some metric, which may turn with an angle; and some that do."""
    rng = np.random.default_rng(seed)
    root, drift, gains, twist = rng.normal(0, 1, (4, 2, 2))
    masses, lean = root @ root.T + np.eye(2), rng.choice([0, 0.4])

    def rates(t, x, u):
        speeds, flip = x[:2], np.array([[0, 1], [1, 0]])
        spin = (twist[0] @ speeds + twist[1] @ u) * jnp.array([speeds[1], -speeds[0]])
        forces = spin + 0.3 * drift @ speeds + gains @ u + jnp.array([jnp.sin(x[2]), t])
        forces += lean * jnp.sin(x[2]) * speeds[0] * flip @ speeds / 2
        (a, b), (_, d) = masses + lean * jnp.cos(x[2]) * flip
        return [*(jnp.array([[d, -b], [-b, a]]) @ forces / (a * d - b * b)), speeds[0]]

    start = mt.Box([-1, 0, 0], [0.5, 0, 0]) if seed % 2 else rng.normal(0, 1, 3)
    model = build_model(mt.Problem(rates, start, free(3), mt.Box([-1, 0], 1), [1, 1, 1]))
    boxes = by_energy(model, times := np.linspace(0, 1, 33))
    assert np.isfinite(boxes[..., :2]).all()
    for path in paths(model, 1.0, 12):
        own = boxes[np.searchsorted(times, path.times).clip(1, 32) - 1]
        assert np.all((own[:, 0] <= path.states.T) & (own[:, 1] >= path.states.T))
