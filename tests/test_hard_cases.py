"""No bracket excludes the true time, and `verify` refuses those that do."""

from pathlib import Path

import hard_cases as cases
import numpy as np
import pytest
from generated_problems import generate

import mintime_jax as mt

DATA = Path(__file__).parent / "data"


def assert_holds(solution, time):
    assert solution.lower_bound <= time * (1 + 1e-6)
    assert solution.upper_bound >= time * (1 - 1e-5)
    assert solution.status is not mt.Status.INCONSISTENT


@pytest.mark.parametrize(
    ("make", "finds_the_path"),
    [
        (cases.false_arrival, True),
        (cases.wall_on_a_circle, True),
        (cases.target_on_a_circle, True),
        (cases.scatter_with_a_function, True),
        (cases.infinite_constant, True),
        pytest.param(cases.slow_strip, True, marks=pytest.mark.slow),
        (cases.empty_product, True),
        (cases.complex_inside, True),
        (cases.factor_of_zero, True),
        pytest.param(cases.gradient_of_a_known_call, True, marks=pytest.mark.slow),
        pytest.param(cases.constraint_with_a_jump, True, marks=pytest.mark.slow),
        pytest.param(cases.counter_current, False, marks=pytest.mark.slow),
    ],
)
def test_true_bracket(make, finds_the_path):
    problem, time = make()
    solution = mt.solve(problem, degree=1, time_limit=60)
    assert_holds(solution, time)
    assert not finds_the_path or solution.upper_bound == pytest.approx(time, rel=5e-3)


@pytest.mark.slow
def test_scip_reads_a_floor_rightly():
    problem, time = cases.scip_floor()
    assert_holds(mt.solve(problem, certifier="scip", time_limit=30), time)


@pytest.mark.parametrize("bound", [1e10, 1e20, 1e300])
def test_a_generous_box_gives_the_answer_of_a_tight_one(bound):
    problem, time = cases.huge_box(bound)
    solution = mt.solve(problem)
    assert_holds(solution, time)
    assert solution.status is mt.Status.CERTIFIED
    assert solution.upper_bound == pytest.approx(time, rel=1e-6)


@pytest.mark.parametrize(
    ("make", "easier"), [(cases.false_arrival, 0.5), (cases.constraint_with_a_jump, 2.0)]
)
def test_the_path_of_an_easier_problem_is_refused(make, easier):
    problem, time = make(easier)
    solution = mt.solve(problem, degree=1, certifier=None)
    assert solution.upper_bound == pytest.approx(time, rel=1e-5)
    assert mt.verify(problem, solution).ok
    assert mt.verify(make().problem, solution).upper_bound == np.inf


@pytest.mark.parametrize(
    "name",
    [
        "wall_on_a_circle",
        "scatter_with_a_function",
        "infinite_constant",
        "slow_strip",
        "counter_current",
        "scip_floor",
    ],
)
def test_wrong_brackets_of_version_1_load_but_are_refused(name):
    (problem, time), stored = getattr(cases, name)(), mt.load(DATA / f"version-1-wrong-{name}.npz")
    assert not stored.lower_bound <= time <= stored.upper_bound
    verified = mt.verify(problem, stored)
    assert not verified.ok
    assert verified.lower_bound <= time <= verified.upper_bound


def test_a_wrong_checkpoint_of_version_1_resumes_without_what_was_wrong(tmp_path):
    path, (problem, time) = tmp_path / "run.npz", cases.slow_strip()
    path.write_bytes((DATA / "version-1-wrong-slow_strip.npz").read_bytes())
    records = []
    stop = {"callback": records.append, "should_stop": lambda: bool(records)}
    assert_holds(mt.solve(problem, degree=1, checkpoint=path, **stop), time)


@pytest.mark.parametrize(
    "seeds",
    [
        range(0, 2),
        pytest.param(range(2, 6), marks=pytest.mark.slow),
        *(pytest.param(range(k, k + 25), marks=pytest.mark.slow) for k in range(6, 506, 25)),
    ],
    ids=str,
)
def test_generated_problems(seeds):
    is_bounded = []
    for seed in seeds:
        problem, time, options = generate(seed)
        if seed == seeds[0]:  # a short limit may be used up by compilation
            options["time_limit"] = 60
        solution = mt.solve(problem, **options)
        assert solution.lower_bound <= time * (1 + 1e-6), seed
        assert solution.upper_bound >= time * (1 - 1e-5), seed
        assert solution.status is not mt.Status.INCONSISTENT, seed
        assert "was refused" not in solution.message, seed
        if options["time_limit"] >= 15 and time < np.inf:
            is_bounded.append(solution.lower_bound > 0 and solution.upper_bound < np.inf)
    assert np.mean(is_bounded) >= 0.75
