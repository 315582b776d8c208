import dataclasses
import subprocess
import sys

import closed_forms
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_brackets, line, plane

import mintime_jax as mt
from benchmarks.known import BEST
from mintime_jax.solver import batch
from mintime_jax.solver.given import Given


def test_first_problem_of_the_paper(zermelo, solved):
    assert_brackets(zermelo, solved, BEST["zermelo"], gap=5e-4)
    assert 1.098 <= solved.estimate <= 1.0997
    assert solved.upper_bound <= 1.0995
    assert solved.upper_bound - 1e-4 < solved.feedback_time < 1.1
    assert all(word in str(solved) for word in ("1.099", "gap", "certified", "feedback", " s"))
    lower, upper = np.array([(r.lower_bound, r.upper_bound) for r in solved.history]).T
    assert np.all(np.diff(lower) >= 0)
    assert np.all(np.diff(upper) <= 0)


def test_same_seed_same_result_and_no_trace_left(zermelo, solved, capfd):
    again = mt.solve(zermelo, degree=6)
    assert (again.lower_bound, again.upper_bound) == (solved.lower_bound, solved.upper_bound)
    assert capfd.readouterr() == ("", "")
    assert jnp.zeros(1).dtype == np.float32


def test_new_numbers_compile_nothing(caplog):
    def problem(speed, start, radius):
        return line(lambda t, x, u: speed * u, start=[start], target=mt.Ball(1.25, radius))

    mt.solve(problem(np.array([2.0]), 0.1, 0.3))
    with jax.log_compiles():
        solution = mt.solve(problem(np.array([3.0]), -0.2, 0.4))
    assert solution.upper_bound == pytest.approx(0.35, rel=1e-6)
    assert not [record.message for record in caplog.records if "Compiling" in record.message]


@pytest.mark.parametrize(
    "make",
    [*closed_forms.QUICK, *(pytest.param(m, marks=pytest.mark.slow) for m in closed_forms.SLOW)],
)
def test_closed_form(make):
    problem, exact = make()
    gap = closed_forms.WIDER_GAPS.get(make, 0.01)
    solution = mt.solve(problem, gap=gap, time_limit=400)
    assert_brackets(problem, solution, exact, gap=gap)
    assert mt.verify(problem, solution).ok


GAPS = {"zermelo": 2e-4, "regatta": 2e-4, "brockett6": 2e-3, "brockett3": 1e-3}
GAPS |= {"island": 0.01, "race-car": 0.01, "f8": 0.05, "brockett6-twist": 0.15}


@pytest.mark.slow
@pytest.mark.parametrize("name", mt.problems.names())
def test_gallery(name):
    problem, gap = mt.problems.get(name), GAPS.get(name, 5e-3)
    assert_brackets(
        problem, mt.solve(problem, gap=gap, time_limit=600), BEST[name], gap=gap, digits=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "degree", "estimates", "upper"),
    [
        ("zermelo", 6, (1.098, 1.0997), 1.0995),
        ("regatta", 6, (0.905, 0.9083), 0.909),
        ("brockett6", 3, (1.067, 1.0698), 1.0697),
    ],
)
def test_problems_of_the_paper_on_five_seeds(name, degree, estimates, upper):
    problem = mt.problems.get(name)
    for seed in range(5):
        solution = mt.solve(problem, degree=degree, certifier=None, seed=seed, time_limit=600)
        assert_brackets(problem, solution, BEST[name], digits=1e-5)
        assert estimates[0] <= solution.estimate <= estimates[1]
        assert solution.upper_bound <= upper


@pytest.mark.slow
def test_a_degree_reaches_what_a_lower_one_proves():
    """A linear function proves 1.0680. Late cuts push this level's estimate well below that."""
    assert mt.solve(mt.problems.get("brockett6"), degree=2, time_limit=600).estimate > 1.0678


@pytest.mark.slow
def test_violation_that_sampling_misses_is_cut_off():
    """A two-link arm. Its polynomials prove 13% of the time; a focused level must be mended."""

    def dynamics(t, x, u):
        s, c, torque = jnp.sin(x[2]), jnp.cos(x[2]), u[0] - u[1]
        first = s * (9 / 4 * c * x[0] ** 2 + 2 * x[1] ** 2) + 4 / 3 * torque - 1.5 * c * u[1]
        second = s * (3.5 * x[0] ** 2 + 9 / 4 * c * x[1] ** 2) - 7 / 3 * u[1] + 1.5 * c * torque
        inertia = 31 / 36 + 9 / 4 * s**2
        return [first / inertia, -second / inertia, x[1] - x[0], x[0]]

    states, controls = mt.Box([-2] * 4, [2] * 4), mt.Box([-1, -1], [1, 1])
    problem = mt.Problem(dynamics, [0, 0, 0.5, 0], states, controls, [0, 0, 0.5, 0.522])
    solution = mt.solve(problem, gap=0.35, time_limit=600)
    assert_brackets(problem, solution, 2.9823, gap=0.35, digits=1e-4)


@pytest.mark.slow
def test_current_from_a_table(zermelo):
    grid = np.linspace(-1, 0, 41)
    table = mt.Table(grid, np.sin(np.pi * grid))
    problem = dataclasses.replace(
        zermelo, dynamics=lambda t, x, u: [u[0] + (1 + t) / 2 * table(x[1]), u[1]]
    )
    assert mt.solve(problem, gap=2e-3, time_limit=400).gap <= 2e-3


def test_units_and_loose_boxes_do_not_matter():
    def gap(length, time, room=1.0, horizon=None):
        problem = line(
            lambda t, x, u: u * (1 + x / length / 4) / time,
            start=[0],
            states=mt.Box(-room * length, 2 * room * length),
            controls=mt.Box(-length, length),
            target=[length],
            horizon=horizon,
        )
        solution = mt.solve(problem, degree=2)
        assert solution.upper_bound / time == pytest.approx(4 * np.log(1.25), rel=1e-6)
        return solution.gap

    plain = gap(3.0, 0.7)
    assert gap(6e6, 86400.0) == pytest.approx(plain, abs=3e-4)
    assert gap(1e-5, 1e-7) == pytest.approx(plain, abs=3e-4)
    assert gap(3.0, 0.7, room=1e4, horizon=1e5) < plain + 1e-3


def test_start_in_target():
    solution = mt.solve(plane(target=mt.Ball([-1, 0], 0.1)))
    assert (solution.lower_bound, solution.upper_bound, solution.gap) == (0, 0, 0)
    assert solution.trajectory.us.shape == (0, 2)
    assert mt.verify(solution.problem, solution).ok


def test_short_horizon_is_proved_too_short():
    problem = line(horizon=0.9)
    solution = mt.solve(problem)
    assert (solution.lower_bound, solution.upper_bound, solution.trajectory) == (0.9, np.inf, None)
    assert solution.status is mt.Status.UNREACHABLE
    assert mt.verify(problem, solution).ok


def test_out_of_time_claims_nothing():
    solution = mt.solve(plane(), time_limit=1e-3)
    assert (solution.lower_bound, solution.upper_bound) == (0, np.inf)
    assert solution.status is mt.Status.TIME_LIMIT
    assert "`initial_guess`" in solution.message
    assert "gap" not in solution.message


@pytest.mark.parametrize("guess", [lambda t, x: 0.5, 0.5, [0.2, 0.9], ([0, 1, 2], [0.5, 0.5])])
@pytest.mark.usefixtures("general_methods")
def test_initial_guess_is_polished(guess, monkeypatch):
    monkeypatch.setattr("mintime_jax.methods.shooting.search.search", lambda *args: [])
    steps = []
    stop = {"callback": steps.append, "should_stop": lambda: "shooting" in str(steps)}
    mt.solve(line(), initial_guess=guess, **stop)
    assert {record.method for record in steps} <= {"path", "shooting"}
    assert steps[-1].upper_bound == pytest.approx(1, rel=1e-6)


def test_features_of_ones_own(tmp_path):
    """The value function is log 3 - log(2 + x), which a line cannot follow."""
    problem = line(lambda t, x, u: u * (2 + x))
    options = {"degree": 1, "gap": 1e-3, "basis": "monomial"}
    solution = mt.solve(problem, features=lambda t, x: jnp.log(2 + x), **options)
    assert_brackets(problem, solution, np.log(1.5), gap=1e-3)
    solution.save(tmp_path / "features.npz", feedback=False)
    loaded = mt.load(tmp_path / "features.npz")
    assert loaded.value(np.log(1.25), [0.5]) == pytest.approx(np.log(3 / 2.5), abs=5e-3)
    assert mt.verify(problem, loaded).ok


@pytest.mark.usefixtures("general_methods")
def test_batch_with_a_failing_start():
    starts = [0.0, 0.5, 7.0, -0.5, 1.0]
    solutions = mt.solve_batch(line(), starts)
    assert solutions[2].status is mt.Status.FAILED
    assert "start=[7] lies outside" in solutions[2].message
    assert solutions[4].upper_bound == 0
    for i in (0, 1, 3):
        assert_brackets(solutions[i].problem, solutions[i], 1 - starts[i], gap=0.01)
    assert mt.solve_batch(line(), []) == []


def test_a_borrowed_route_that_is_the_wrong_one_is_given_up():
    """The first start passes above the obstacle. For the second, that is the long way round."""
    problem = plane(obstacles=[mt.Ball([0, 0], 0.4)])
    above, below = mt.solve_batch(problem, [[-1, 0.3], [-1, -0.3]], gap=0.02)
    assert below.upper_bound == pytest.approx(above.upper_bound, rel=2e-3)


def test_each_start_of_a_batch_gets_its_best_route():
    """A Dubins car gets to a disc by a turn, and then a line or the opposite turn."""
    states, disc = mt.Box([-6, -6, -np.pi], [6, 6, np.pi]), mt.Ball([0, 0], 0.3, axes=[0, 1])
    problem = dataclasses.replace(mt.problems.get("dubins"), states=states, target=disc)
    starts = np.random.default_rng(0).uniform([-3, -3, -np.pi], [3, 3, np.pi], (16, 3))[::2]
    first, second = np.ogrid[0:6.3:1000j, 0:6.3:1000j]
    solutions = mt.solve_batch(problem, starts, methods=["collocation", "shooting"])
    for (x, y, heading), solution in zip(starts, solutions, strict=True):
        best = np.inf
        for turn in (1j, -1j):
            ahead = np.exp(1j * heading + turn * first)
            place = x + 1j * y + (ahead - np.exp(1j * heading)) / turn
            for move in (second, (1 - np.exp(-turn * second)) / turn):
                best = (first + second).min(where=abs(place + ahead * move) <= 0.3, initial=best)
        assert solution.upper_bound == pytest.approx(best, abs=0.015)


def test_each_start_borrows_from_the_nearest_of_an_earlier_wave(monkeypatch):
    """On one device the waves have 1, 2 and 2 starts."""
    run, lenders = batch.run, {}

    def spy(task, loans):
        lenders[task.model.system.start[0]] = loans and loans[Given].xs[0, 0]
        return run(task, loans=loans)

    monkeypatch.setattr(batch, "run", spy)
    mt.solve_batch(line(), [0.0, 0.5, -0.9, 0.6, -0.7])
    assert lenders == {0.0: None, 0.5: 0.0, -0.9: 0.0, 0.6: 0.5, -0.7: -0.9}


@pytest.mark.usefixtures("general_methods")
def test_batch_whose_first_start_lends_a_perfect_function():
    for solution in mt.solve_batch(line(), [0.0, 0.0]):
        assert solution.status is mt.Status.CERTIFIED
        assert max(record.degree for record in solution.history) == 1


def test_import_has_no_side_effect():
    code = "import sys, mintime_jax.command.cli; assert not {'jax', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
