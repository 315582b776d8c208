"""`parameters`, which each of a problem's functions takes last."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import inf

import mintime_jax as mt


def runner(speed=2.0, **fields):
    problem = mt.Problem(
        lambda t, x, u, p: p["speeds"][p["gear"]] * u * (2 + x),
        [0],
        mt.Box(-1, 3),
        mt.Box(-1, 1),
        lambda x, p: p["goal"] - x,
        parameters={"speeds": jnp.array([0.5, speed]), "gear": 1, "goal": 1.25},
    )
    return dataclasses.replace(problem, **fields)


def brackets(solution, exact):
    return 0.989 * exact <= solution.lower_bound <= exact <= solution.upper_bound * (1 + 1e-6)


def test_new_values_compile_nothing():
    assert brackets(mt.solve(runner(3.0)), np.log(1.625) / 3)
    events = []
    listener = lambda name, *_, **__: events.append(name)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        assert brackets(mt.solve(runner(3.5)), np.log(1.625) / 3.5)
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert events and not any(name.endswith("backend_compile_duration") for name in events)


def test_every_function_gets_them():
    """It takes 1 / 2 to the gate, is put back by 1 / 2, and takes 3 / 2 at the limit of 1."""
    gate = mt.Phase(
        lambda t, x, p: 1 - x,
        dynamics=lambda t, x, u, p: p * u,
        constraint=lambda t, x, p: -p - x,
        jump=lambda t, x, p: x / p,
    )
    problem = mt.Problem(
        lambda t, x, u, p: 3 * u,
        [0],
        mt.Box(-inf, inf),
        mt.Box(-1, 1),
        lambda t, x, p: p - x,
        constraint=lambda t, x, u, p: 6 * u - p,
        via=[gate],
        running_cost=lambda t, x, u, p: p + 0 * t,
        terminal_cost=lambda x, p: p**2,
        parameters=2.0,
    )
    solution = mt.solve(problem, gap=0.5, time_limit=30)
    assert 4 <= solution.lower_bound <= 8
    assert solution.upper_bound == pytest.approx(2 * 2 + 4, rel=1e-3)


def test_a_solution_knows_its_values(tmp_path):
    solution = mt.solve(runner(), checkpoint=tmp_path / "so_far.npz")
    solution.save(path := tmp_path / "runner.npz", feedback=False)
    assert mt.verify(runner(), mt.load(path, runner()))
    assert pickle.loads(pickle.dumps(solution)).problem.parameters["goal"] == 1.25
    with pytest.raises(mt.InputError, match="other `parameters`"):
        mt.load(path, runner(2.5))
    verdict = mt.verify(runner(2.5), mt.load(path))
    assert not verdict and "other `parameters`" in verdict.message
    with pytest.raises(mt.InputError):
        mt.solve(runner(2.5), checkpoint=tmp_path / "so_far.npz")


@pytest.mark.parametrize("starts", [None, [0, 1, -0.5]])
def test_a_batch(starts):
    speeds, goals = np.array([[1, 2], [1, 3], [1, 4]]), [1.0, 2.0, 1.5]
    solutions = mt.solve_batch(runner(), starts, {"speeds": speeds, "gear": 1, "goal": goals})
    for k, solution in enumerate(solutions):
        start = starts[k] if starts else 0
        assert brackets(solution, np.log((2 + goals[k]) / (2 + start)) / speeds[k, 1])
        assert mt.verify(solution.problem, solution)


@pytest.mark.parametrize(
    ("starts", "parameters", "message"),
    [
        (None, None, "needs `starts`, `parameters` or both"),
        (None, {"goal": [1.0]}, "structure"),
        (None, runner().parameters, "the same leading axis"),
        ([0, 1], {"speeds": [[1, 2]], "gear": 1, "goal": [1]}, "2 rows, but parameters has 1"),
    ],
)
def test_a_bad_batch(starts, parameters, message):
    with pytest.raises(mt.InputError, match=message):
        mt.solve_batch(runner(), starts, parameters)


def test_they_are_copied():
    speeds = np.array([0.5, 2.0])
    problem = runner(parameters={"speeds": speeds, "gear": 1, "goal": 1.0})
    speeds[1] = 9
    assert problem.parameters["speeds"][1] == 2


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (
            {"dynamics": lambda t, x, u: u},
            r"`dynamics` must be a function of \(t, x, u, parameters\)",
        ),
        ({"parameters": {"goal": np.nan}}, r"parameters\['goal'\] is not finite"),
    ],
)
def test_bad_statements(fields, message):
    with pytest.raises(mt.InputError, match=message):
        runner(**fields)


@pytest.mark.parametrize(
    "solved", [runner, lambda z: runner(start=[z]), lambda z: mt.solve_batch(runner(), z[None])]
)
def test_a_tracer_is_sent_to_the_planner(solved):
    with pytest.raises(mt.InputError, match=r"solution\.planner\(\)"):
        jax.grad(solved)(0.5)
