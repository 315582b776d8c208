"""The control experiment for each method alone; and the brackets that were once false."""

import dataclasses
from pathlib import Path

import false_proofs as cases
import generated_paths
import generated_problems
import numpy as np
import pytest
from numpy import inf, pi

import mintime_jax as mt
from mintime_jax.certify.memory import Memory
from mintime_jax.loop.options import METHODS
from mintime_jax.model.build import build_model
from mintime_jax.runtime.clock import Clock
from mintime_jax.simulation.whole import simulate_again
from mintime_jax.witness.witness import Witness

DATA = Path(__file__).parent / "data"
PROVERS = sorted({*METHODS} - {"collocation", "shooting", "relay"})
JOINED_PROVERS = ["linear", "relay", "splines", "tube"]
LOWER = ["root_in_a_sum", "guarded_drag", "one_way_angle", "brief_tide", "kink_on_a_circle"]
UPPER = ["flag_in_a_constraint", "flag_in_a_target", "far_from_the_origin", "wall_at_the_start"]


def proves_no_more(method, problem, time, seconds):
    """With no path to cap its goal, a method claims all that it can."""
    try:
        solution = mt.solve(problem, methods=[method], time_limit=seconds)
    except mt.InputError as error:
        assert "can take this problem" in str(error)
        return None
    assert solution.lower_bound <= time * (1 + 1e-6), method
    assert "was refused" not in solution.message, method
    return solution


@pytest.mark.parametrize("method", ["tube", "squares", "track", "linear", "ladder", "splines"])
@pytest.mark.parametrize(
    "seeds", [[1], pytest.param(range(2, 14), marks=pytest.mark.slow)], ids=str
)
@pytest.mark.usefixtures("float64")
def test_no_method_rules_out_a_known_path(method, seeds):
    """Nor do its stand-ins miss that path, which this time is soon enough for its corridors."""
    for seed in seeds:
        problem, ts, us = generated_paths.generate(seed)
        solution, model = proves_no_more(method, problem, ts[-1], 4), build_model(problem)
        path = simulate_again(model, mt.Trajectory(ts, np.array([problem.start] * 4), us, 0.0))
        assert path.ok
        if solution and solution._certificate is not None:
            assert (
                Witness(Memory(model), Clock.endless()).objection(solution._certificate, path) == ""
            )


@pytest.mark.slow
@pytest.mark.parametrize("method", PROVERS)
def test_no_method_proves_more_than_the_minimal_time(method):
    for seed in range(len(generated_problems.FAMILIES)):
        problem, time, _ = generated_problems.generate(seed)
        if time < inf and problem.running_cost is None:
            proves_no_more(method, dataclasses.replace(problem, horizon=1.2 * time), time, 4)


@pytest.mark.slow
@pytest.mark.parametrize("method", JOINED_PROVERS)
def test_nor_through_several_phases(method):
    for seed in range(len(families := generated_problems.WITH_PHASES)):
        problem, time, _ = generated_problems.generate(seed, families)
        proves_no_more(method, dataclasses.replace(problem, horizon=1.2 * time), time, 4)


@pytest.mark.slow
@pytest.mark.parametrize("name", LOWER)
def test_hard_cases_with_each_method_alone(name):
    problem, time = getattr(cases, name)()
    for method in PROVERS:
        proves_no_more(method, problem, time, 10)


@pytest.mark.parametrize("name", LOWER + UPPER)
def test_wrong_brackets_of_version_3_load_but_do_not_stand(name):
    (problem, time), stored = getattr(cases, name)(), mt.load(DATA / f"version-3-wrong-{name}.npz")
    assert not stored.lower_bound <= time <= stored.upper_bound
    verified = mt.verify(problem, stored)
    assert not verified.ok
    assert verified.lower_bound <= time <= verified.upper_bound


@pytest.mark.parametrize("make", [cases.rounded_target, cases.fading_mode])
def test_a_bound_that_rests_on_the_tolerance_says_so(make):
    assert "rests on the tolerance" in mt.solve(make()).message


@pytest.mark.parametrize("place", [1.5, 1.5000001, 2.0])
def test_one_that_does_not_does_not(place):
    solution = mt.solve(cases.rounded_target(place))
    assert solution.upper_bound < 1.3
    assert "tolerance" not in solution.message


def test_a_lap_must_close_within_a_periodic_target():
    def lap(angle, target):
        sets = mt.Box([-1, 0], [9, 2 * pi]), cases.SQUARE, mt.Box([1, target[0]], [inf, target[1]])
        return mt.Problem(lambda t, x, u: u, [0, angle], *sets, periodic=[1], cyclic=[1])

    for target in ((-inf, 1), (0.5, 1)):
        with pytest.raises(mt.InputError, match="cyclic state 1 cannot end as it began"):
            lap(-0.5, target)
    assert lap(-0.5, (5, inf)).cyclic == lap(-0.5, (-1, 1)).cyclic == (1,)
