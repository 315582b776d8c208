"""The planner, against closed forms and differences, and under JAX's transformations."""

import dataclasses
import json
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import lowered_for_cuda
from numpy import inf, pi
from scipy.integrate import solve_ivp

import mintime_jax as mt
from mintime_jax.solver import given

FREE = mt.Box([-inf, -inf], inf)


def planner_for(problem):
    return mt.solve(problem, methods=["collocation", "shooting"]).planner()


def cart(**fields):
    problem = mt.Problem(
        lambda t, x, u, p: [x[1], p["gain"] * u[0]],
        [-1, 0],
        FREE,
        mt.Box(-1, 1),
        [0, 0],
        parameters={"gain": 1.0, "name": "cart"},
    )
    return dataclasses.replace(problem, **fields)


def with_gain(gain):
    return {"gain": gain, "name": "cart"}


def least_time(x, gain):
    """Of the cart, if it speeds up first."""
    return (2 * jnp.sqrt(x[1] ** 2 / 2 - gain * x[0]) - x[1]) / gain


@pytest.fixture(scope="module")
def planner():
    return planner_for(cart())


STARTS = np.random.default_rng(0).uniform([-1.3, -0.3], [-0.7, 0.3], (6, 2))


def test_a_batch_has_the_least_times_and_a_bad_row_spoils_no_other(planner):
    starts, gains = np.r_[STARTS, [[np.nan, 0], [-1, 0]]], np.r_[np.linspace(0.8, 1.2, 7), 0]
    plans = jax.jit(jax.vmap(lambda x, gain: planner(x, with_gain(gain))))(starts, gains)
    assert plans.converged.tolist() == [True] * 6 + [False] * 2
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(plans))
    assert plans.cost.dtype == jnp.float32
    exact = least_time(STARTS.T, gains[:6])
    assert np.all((exact * (1 - 1e-5) < plans.cost[:6]) & (plans.cost[:6] < exact * 1.0001))
    np.testing.assert_allclose(plans.xs[:6, 0], STARTS, atol=1e-6)
    np.testing.assert_allclose(plans.xs[:6, -1], 0, atol=1e-5)


def test_the_gradient_and_the_costates_are_the_closed_form(planner):
    start, gain = jnp.array([-1.2, 0.17]), jnp.array(0.9)
    found = jax.grad(lambda x, gain: planner(x, with_gain(gain)).cost, (0, 1))(start, gain)
    exact = jax.grad(least_time, (0, 1))(start, gain)
    np.testing.assert_allclose(np.hstack(found), np.hstack(exact), rtol=1e-3)
    np.testing.assert_allclose(planner(start, with_gain(gain)).costates[0], exact[0], rtol=1e-3)
    assert not jax.grad(lambda gain: planner(start, with_gain(gain)).cost)(0.0)


def test_a_closed_loop_arrives_though_the_model_is_wrong(planner):
    def step(carry, _):
        t, x, plan = carry
        plan = planner(x, time=t, warm=plan)
        push, length = 1.2 * plan.us[0, 0], 0.1 * plan.cost
        x = x + length * jnp.array([x[1] + length * push / 2, push])
        return (t + length, x, plan), plan.converged

    first = jnp.zeros(()), jnp.array([-1.0, 0.0]), planner()
    (_, end, _), converged = jax.lax.scan(step, first, length=40)
    assert converged[:20].all()
    assert abs(end).max() < 0.05


def test_it_lowers_for_cuda_without_a_callback(planner):
    exported = lowered_for_cuda(jax.vmap(lambda x: planner(x).cost), (STARTS,))
    assert "stablehlo.while" in exported.mlir_module()
    assert "custom_call" not in exported.mlir_module()


def test_its_derivatives_are_summed_over_devices():
    code = """\
import json, jax, jax.numpy as jnp, numpy as np, mintime_jax as mt
sets = mt.Box(-9, 9), mt.Box(-1, 1), [1]
problem = mt.Problem(lambda t, x, u, speed: speed * u, [0], *sets, parameters=2.0)
planner = mt.solve(problem, methods=["collocation"]).planner()
mesh, starts = jax.sharding.Mesh(jax.devices(), ("rows",)), np.array([0.0, 0.5, -1, -0.5])
costs = jax.vmap(lambda x, speed: planner(x, speed).cost, (0, None))
costs = jax.shard_map(costs, mesh=mesh, in_specs=(jax.P("rows"), jax.P()), out_specs=jax.P("rows"))
both = jax.jit(jax.value_and_grad(lambda speed: costs(starts, speed).sum()))(2.0)
print(json.dumps([mesh.size, *map(float, both)]))
"""
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    found = json.loads(subprocess.check_output([sys.executable, "-c", code], env=settings))
    assert found == pytest.approx([2, 5 / 2, -5 / 4], rel=1e-4)


class Drag(eqx.Module):
    weights: jax.Array
    shape: object = jnp.tanh


def test_the_paths_derivatives_are_its_differences():
    """With both costs, a limit that changes with time, and parameters in a module."""
    problem = mt.Problem(
        lambda t, x, u, p: [x[1], u[0] - p.weights[0] * p.shape(x[1])],
        [0, 0],
        FREE,
        mt.Box(-inf, inf),
        lambda x, p: jnp.array([x[0] - p.weights[1], p.weights[1] - x[0]]),
        constraint=lambda t, x, u, p: u[0] - 1 - t,
        running_cost=lambda t, x, u, p: 1 + u[0] ** 2 / 2,
        terminal_cost=lambda x, p: x[1] ** 2,
        parameters=Drag(jnp.array([0.3, 1.0])),
    )
    solution = mt.solve(problem, methods=["collocation"])
    with jax.enable_x64(True):
        planner = solution.planner()

        def figures(z):
            plan = planner(z[:2], Drag(z[2:4]), time=z[4])
            return jnp.stack(
                [plan.cost, plan.ts[9], plan.xs[9, 1], plan.us[20, 0], plan.costates[5, 0]]
            )

        assert planner().cost == pytest.approx(solution.upper_bound, rel=2e-3)
        z, steps = np.array([0.1, 0.05, 0.35, 1.1, 0.1]), 1e-3 * np.eye(5)
        differences = np.transpose([figures(z + h) - figures(z - h) for h in steps]) / 2e-3
        np.testing.assert_allclose(jax.jacrev(figures)(z), differences, rtol=1e-3, atol=3e-4)


def test_parameters_move_a_limit_on_the_controls_and_part_an_equality():
    problem = mt.Problem(
        lambda t, x, u, p: u,
        [0],
        mt.Box(-inf, inf),
        mt.Box(-100, 100),
        lambda x, p: jnp.array([x[0] - 1, p[1] - x[0]]),
        constraint=lambda t, x, u, p: u**2 - p[0] ** 2,
        parameters=np.array([1.0, 1.0]),
    )
    planner = planner_for(problem)
    assert planner(parameters=np.array([2.0, 1.0])).cost == pytest.approx(0.5, rel=1e-4)
    assert not planner(parameters=np.array([1.0, 1.1])).converged


def walker(**fields):
    return mt.Problem(lambda t, x, u: u, [-2, 0], FREE, mt.Ball([0, 0], 1), [2, 0], **fields)


def round_a_disc(far):
    return np.sqrt(far**2 - 1) + np.sqrt(3) + pi - np.arccos(1 / far) - pi / 3


def turning(controls, **fields):
    states = mt.Box([-inf, -pi], [inf, pi])
    rates = lambda t, x, u: [1.0, u[0]]  # noqa: E731
    return mt.Problem(rates, [0, 2], states, controls, mt.Box([0, -2], [inf, -2]), periodic=[1])


HALVED = mt.Phase([0, 1], jump=lambda t, x: x / 2, dynamics=lambda t, x, u: 2 * u)
LAP = {"start": mt.Box([-1, -inf], [-1, inf]), "via": [[1, 0]], "cyclic": [1]}
KINDS = {
    "an obstacle": (lambda: walker(obstacles=[mt.Ball([0, 0], 1)]), [-2.3, 0], round_a_disc(2.3)),
    "phases": (lambda: walker(via=[HALVED]), [-3, 1], 1.5 + np.hypot(2, 0.5)),
    "an angle past its seam": (lambda: turning(mt.Box(-1, 1)), [0, -3], 1),
    "listed controls": (
        lambda: cart(controls=mt.Finite([-1, 1])),
        [-1.2, 0.3],
        least_time([-1.2, 0.3], 1),
    ),
    "a lap from a free start": (
        lambda: dataclasses.replace(walker(), target=mt.Box([-1, 1], [-1, inf]), **LAP),
        None,
        2 * np.sqrt(5),
    ),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.slow] * (k != "phases")) for k in KINDS]
)
def test_what_a_problem_can_state(kind):
    make, start, exact = KINDS[kind]
    plan = planner_for(make())(start)
    assert plan.converged
    assert plan.cost == pytest.approx(float(exact), rel=1e-3)


def test_it_goes_round_the_nearer_side():
    planner = planner_for(walker(obstacles=[mt.Ball([0, 0], 1)]))
    above, below = planner([-2, 0.3]), planner([-2, -0.3])
    assert above.xs[16, 1] > 0.9 and below.xs[16, 1] < -0.9
    assert float(above.cost) == pytest.approx(float(below.cost), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cart-pole", "quadrotor", "regatta", "drone-race"])
def test_a_plan_is_a_path(name):
    problem = mt.problems.get(name)
    solution = mt.solve(problem, methods=["collocation"])
    plan = solution.planner()(problem.start + 0.03 * np.ptp(solution.trajectory.xs, axis=0))
    assert plan.converged
    x, rates = np.array(plan.xs[0], float), jax.jit(problem.dynamics)
    for begin, end, u in zip(plan.ts, plan.ts[1:], plan.us, strict=False):
        x = solve_ivp(rates, (begin, end), x, args=(u,), rtol=1e-6).y[:, -1] if end > begin else x
    apart = (x - plan.xs[-1] + pi) % (2 * pi) - pi
    assert np.all(abs(apart) < 3e-3 * np.ptp(plan.xs, axis=0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": STARTS}, "use jax.vmap"),
        ({"parameters": {"gain": 1.0}}, "has the structure"),
        ({"parameters": with_gain(np.ones(2))}, r"parameters\['gain'\] has the shape"),
        ({"parameters": {"gain": 1.0, "name": "other"}}, "must stay 'cart'"),
        ({"warm": 1.0}, "one plan of this planner"),
    ],
)
def test_bad_arguments(planner, arguments, message):
    with pytest.raises(mt.InputError, match=message):
        planner(**arguments)


def looped(t, x, u):
    return u * jax.lax.while_loop(lambda y: y < 2, lambda y: 2 * y, 2 + x[0] ** 2)


@pytest.mark.parametrize(
    ("dynamics", "size", "message"),
    [(looped, 1, "`dynamics` has no second derivative"), (lambda t, x, u: 0 * x + u, 17, "States")],
)
def test_what_it_cannot_take_is_named(dynamics, size, message):
    sets = mt.Box([-9] * size, 9), mt.Box(-1, 1), mt.Box([1] * size, 9)
    solution = mt.solve(mt.Problem(dynamics, [0] * size, *sets), gap=0.99, time_limit=20)
    with pytest.raises(mt.InputError, match=message):
        solution.planner()


def test_it_turns_the_shorter_way_round():
    circle = mt.Box(-pi, pi)
    problem = mt.Problem(lambda t, x, u: u, [2.9], circle, mt.Box(-1, 1), [0], periodic=[0])
    plans = jax.vmap(planner_for(problem))(np.array([[2.5], [-2.5]]))
    assert plans.converged.all()
    np.testing.assert_allclose(plans.cost, 2.5, rtol=1e-3)


@pytest.mark.parametrize("where", ["host", "card"])
def test_a_batch_begins_from_its_plans(where, monkeypatch):
    monkeypatch.setattr("mintime_jax.solver.batch._WORTH_A_PLANNER", 3)
    monkeypatch.setattr("mintime_jax.planner.batch._FOR_A_CARD", 2)
    monkeypatch.setenv("MINTIME_ACCELERATOR", str(int(where == "card")))
    seen, course_found = [], given.course_found
    monkeypatch.setattr(given, "course_found", lambda path: course_found(seen.append(path) or path))
    gains, starts = np.array([1, 0.8, 1.3, 1]), np.array([[-1, 0], [-1, 0.2], [-2, 0], [-0.5, 0]])
    problem = cart(running_cost=(lambda t, x, u, p: 2.0) if where == "host" else None)
    solutions = mt.solve_batch(problem, starts, with_gain(gains), methods=["collocation"])
    least = least_time(starts.T, gains) * (2 if where == "host" else 1)
    np.testing.assert_allclose([own.upper_bound for own in solutions], least, rtol=1e-4)
    np.testing.assert_allclose(sorted(path.time for path in seen), sorted(least[1:]), rtol=1e-3)
