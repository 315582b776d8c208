"""Terminal costs, infinite bounds and equalities, through all that a solution can do."""

import dataclasses
from math import sqrt
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy import inf

import mintime_jax as mt
from mintime_jax.certify.certificate import prove_again
from mintime_jax.certify.memory import Memory
from mintime_jax.certify.relaxation import relaxed
from mintime_jax.errors import UnsupportedError
from mintime_jax.model.build import build_model
from mintime_jax.model.relaxation import Relaxation
from mintime_jax.runtime.clock import Clock
from mintime_jax.runtime.kernel import numerics
from mintime_jax.simulation.simulate import simulate_again
from mintime_jax.witness.paths import path_of
from mintime_jax.witness.relaxations import TheRelaxation


def free(size):
    return mt.Box([-inf] * size, inf)


def growing(**fields):
    """At full speed the state is exp(t)."""
    given = {"start": [1], "states": mt.Box(0, inf), "controls": mt.Box(-1, 1), "target": free(1)}
    return mt.Problem(lambda t, x, u: x * u, **given | fields)


def penalty():
    """It stops at x = 4."""
    return growing(terminal_cost=lambda t, x: 4 / x[0]), np.log(4) + 1


def fixed_time():
    cost = {"terminal_cost": lambda t, x: 40 / x[0], "horizon": 1}
    return growing(target=lambda t, x: 1 - t, **cost), 1 + 40 / np.e


def both_costs():
    """Each unit of log(x) costs 2, so it stops at x = 2."""
    costs = {"running_cost": lambda t, x, u: 1 + u[0] ** 2, "terminal_cost": lambda t, x: 4 / x[0]}
    return growing(controls=mt.Box(-2, 2), **costs), 2 * np.log(2) + 2


def own_duration():
    """The final time is in the dynamics, and nothing has a bound. It is (3 / 2) ** (1 / 4)."""
    problem = mt.Problem(
        lambda t, x, u: [x[1] * u[0], 0.0],
        mt.Box([0, 0], [0, inf]),
        free(2),
        mt.Box(-inf, inf),
        lambda t, x: jnp.array([x[0] - 1, 1 - x[0], t - x[1], x[1] - t]),
        running_cost=lambda t, x, u: 1 + u[0] ** 2 / 2,
    )
    return problem, 4 / 3 * 1.5**0.25


def held_by_the_constraint():
    limit = {"constraint": lambda t, x, u: abs(x[0] * u[0]) - 2}
    return growing(controls=mt.Box(-inf, inf), target=[3], **limit), 1.0


def any_heading():
    def rates(t, x, u):
        return [jnp.cos(u[0]) + 0.5, jnp.sin(u[0])]

    return mt.Problem(rates, [0, 0], free(2), mt.Box(-inf, inf), [0, 1]), 2 / sqrt(3)


def test_half_an_angle_is_no_angle():
    """One turn of the control would be only half a turn of the heading."""
    problem = mt.Problem(lambda t, x, u: jnp.cos(u / 2), [0], free(1), mt.Box(-inf, inf), [-1])
    with numerics(), pytest.raises(UnsupportedError, match="unbounded"):
        relaxed(Memory(build_model(problem)), Relaxation("compact", until=2.0, scales=(1.0,)))


@pytest.mark.parametrize(
    "make", [penalty, fixed_time, both_costs, own_duration, held_by_the_constraint, any_heading]
)
def test_closed_forms(make, tmp_path):
    problem, best = make()
    solution = mt.solve(problem, gap=0.02, time_limit=40)
    assert solution.status == "certified"
    assert solution.lower_bound <= best <= solution.upper_bound * (1 + 1e-6)
    solution.save(tmp_path / "open", feedback=False)
    loaded = mt.load(tmp_path / "open")
    assert mt.verify(problem, loaded).ok
    false = (loaded._by_cost or loaded)._certificate._replace(lower_bound=1.001 * best)
    with numerics():
        assert not prove_again(Memory(build_model(problem)), false, "taylor", Clock.endless())[0]


def test_a_terminal_cost_goes_with_all_the_rest(tmp_path):
    problem, best = penalty()
    solution = mt.solve(problem, gap=0.05, checkpoint=tmp_path / "run", time_limit=40)
    assert "minimal cost" in str(solution)
    assert solution.trajectory.ts[-1] == pytest.approx(np.log(4), rel=1e-2)
    assert solution.policy(0.5, [np.exp(0.5)])[0] == pytest.approx(1, abs=0.1)
    assert solution.simulate().arrival_times == pytest.approx(np.log(4), rel=0.1)
    assert solution.plot().axes
    resumed = mt.solve(problem, gap=0.02, checkpoint=tmp_path / "run", time_limit=40)
    assert 0.98 * best <= resumed.lower_bound <= best
    assert not mt.verify(dataclasses.replace(problem, terminal_cost=None), solution).ok
    cheaper = dataclasses.replace(problem, terminal_cost=lambda t, x: 3 / x[0])
    assert mt.verify(cheaper, solution).lower_bound == 0
    batch = mt.solve_batch(problem, [2.0, 8.0], gap=0.05, time_limit=40)
    assert [one.upper_bound for one in batch] == pytest.approx([np.log(2) + 1, 0.5], rel=1e-3)
    with pytest.raises(mt.InputError, match=r"cannot go with.*terminal_cost"):
        mt.solve(problem, degree=3)


def test_a_terminal_cost_after_a_waypoint():
    problem = dataclasses.replace(penalty()[0], via=[[0.5]])
    solution = mt.solve(problem, gap=0.8, time_limit=40)
    assert solution.upper_bound == pytest.approx(np.log(16) + 1, rel=1e-3)
    assert 0 < solution.lower_bound <= np.log(16) + 1
    assert mt.verify(problem, solution).ok


def test_infinite_controls_have_a_feedback():
    problem = growing(
        controls=mt.Box(-inf, inf), target=[np.e], running_cost=lambda t, x, u: 1 + u[0] ** 2
    )
    solution = mt.solve(problem, gap=0.05, time_limit=40)
    assert solution.upper_bound == pytest.approx(2, rel=1e-3)
    assert solution.simulate().arrival_times == pytest.approx(1, rel=0.15)


def test_it_says_when_nothing_holds_the_controls_back():
    problem = mt.Problem(
        lambda t, x, u: [jnp.sin(x[1]), u[0]], [0, 0], free(2), mt.Box(-inf, inf), [1, 0]
    )
    solution = mt.solve(problem, time_limit=20, gap=1e-9)
    assert solution.lower_bound <= 1 <= solution.upper_bound < inf
    assert "the controls are unbounded" in solution.message
    assert "Raise `time_limit`" not in solution.message


def test_opposite_rows_of_a_waypoint_are_an_equality():
    def on_time(t, x):
        return jnp.array([x[0] - 1, 1 - x[0], t - 2, 2 - t])

    sets = free(2), mt.Box(-1, 1), mt.Box([3, -inf], [3, inf])
    problem = mt.Problem(lambda t, x, u: [x[1], u[0]], [0, 0], *sets, via=[on_time])
    solution = mt.solve(problem, methods=["collocation"])
    # It backs up until the time 2 - sqrt(3), and passes with the speed 2 sqrt(3) - 2.
    speed = 2 * sqrt(3) - 2
    assert solution.upper_bound == pytest.approx(2 + sqrt(speed**2 + 4) - speed, rel=2e-3)


def test_an_equality_on_the_way_is_named():
    def on_a_circle(t, x):
        return jnp.array([x @ x - 1, 1 - x @ x])

    sets = free(2), mt.Ball([0, 0], 1), [0, 1]
    problem = mt.Problem(lambda t, x, u: u, [1, 0], *sets, constraint=on_a_circle)
    message = mt.solve(problem, time_limit=4).message
    assert "constraint[0] and constraint[1] make an equality" in message
    assert "time_limit" not in message


@pytest.mark.parametrize("make", [penalty, fixed_time, own_duration])
def test_a_stored_proof_verifies(make):
    stored = mt.load(Path(__file__).parents[1] / f"data/version-4-{make.__name__}.npz")
    assert mt.verify(make()[0], stored).lower_bound == stored.lower_bound > 0


def test_each_start_of_a_batch_gets_its_own_proof():
    problem, _ = both_costs()
    (solution,) = mt.solve_batch(problem, [1.5], gap=0.05, time_limit=40)
    best = 2 * np.log(2 / 1.5) + 2
    assert 0.95 * best <= solution.lower_bound <= best
    assert mt.verify(dataclasses.replace(problem, start=[1.5]), solution).ok


@pytest.mark.parametrize("make", [penalty, both_costs, own_duration])
@pytest.mark.usefixtures("float64")
def test_a_budget_holds_the_paths_that_keep_to_it(make):
    problem, best = make()
    model, solved = build_model(problem), mt.solve(problem, methods=["collocation"])
    path = path_of(model, simulate_again(model, (solved._by_cost or solved).trajectory))
    scales = (0.0 if model.system.controls.is_bounded else 2.0,)
    for until in (1.001 * best, 0.95 * best)[: 1 + len(model.terminal_cost)]:
        closed = relaxed(Memory(model), Relaxation("compact", until=until, scales=scales))
        assert TheRelaxation(model, closed).holds(path) == (until > best)
