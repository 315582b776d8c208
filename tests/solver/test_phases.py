"""Waypoints, phases and laps: true brackets, refused forgeries, and all that follows a solution."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import phase_cases as cases
import pytest
from generated_problems import WITH_PHASES, generate
from numpy import inf

import mintime_jax as mt
from mintime_jax.command.cli import main
from mintime_jax.model.build import build_model
from mintime_jax.model.course_checks import check_phases
from mintime_jax.paths.ground import Ground
from mintime_jax.paths.sending import received, sent
from mintime_jax.result.proof_writing import encoded
from mintime_jax.runtime.clock import Clock
from mintime_jax.simulation.whole import simulate_phases

QUICK = (
    cases.rebounding,
    cases.lap,
    cases.late_switch,
    cases.costly,
    cases.round_the_clock,
    cases.bouncing,
    cases.overlapping,
)


def assert_true(solution, time):
    assert solution.lower_bound <= time * (1 + 1e-7)
    assert solution.upper_bound >= time * (1 - 1e-5)


@pytest.fixture(scope="module")
def staged():
    return mt.solve(cases.staged()[0])


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[] if case in QUICK else pytest.mark.slow) for case in cases.CASES],
)
def test_closed_forms_are_certified(case, tmp_path):
    problem, time = case()
    solution = mt.solve(problem)
    assert_true(solution, time)
    assert solution.status is mt.Status.CERTIFIED
    assert solution.upper_bound == pytest.approx(time, rel=1e-4)
    assert solution.trajectory.is_proved
    solution.save(tmp_path / "course.npz", feedback=False)
    loaded = mt.load(tmp_path / "course.npz")
    np.testing.assert_array_equal(loaded.trajectory.via_times, solution.trajectory.via_times)
    assert mt.verify(problem, loaded).ok


@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 40), marks=pytest.mark.slow)])
def test_generated_problems(seeds):
    solved = 0
    for seed in seeds:
        problem, time, options = generate(seed, WITH_PHASES)
        assert_true(solution := mt.solve(problem, gap=0.05, **options), time)
        solved += solution.status is mt.Status.CERTIFIED
    assert solved >= len(seeds) / 2


def test_a_jump_shows_in_the_path(staged):
    path = staged.trajectory
    assert path.via_times == pytest.approx([2**0.5])
    np.testing.assert_allclose(
        path.xs[path.ts == path.via_times[0]], [[1, 2**0.5], [1, 0.5**0.5]], 1e-6
    )
    assert "via at    1.41421" in str(staged)
    assert pickle.loads(pickle.dumps(staged)).trajectory.via_times == path.via_times
    assert "1: t = 1.414" in [text.get_text() for text in staged.plot().axes[0].texts]


def test_the_path_of_another_course_is_refused(staged):
    problem, (phase,) = staged.problem, staged.problem.via
    for other, complaint in (
        ({"via": [dataclasses.replace(phase, until=cases.at(1.001))]}, "is not in via[0]"),
        (
            {"via": [dataclasses.replace(phase, jump=lambda t, x: x * np.array([1, 0.499]))]},
            "is not in the target",
        ),
        ({"via": [dataclasses.replace(phase, controls=mt.Box(-1, 0.999))]}, "breaks a constraint"),
        (
            {"via": [dataclasses.replace(phase, constraint=lambda t, x: x[1] - 1.41)]},
            "breaks a constraint",
        ),
        ({"via": [phase, cases.at(2)]}, "do not fit"),
        ({"via": []}, "another `via`"),
        ({"cyclic": [1]}, "is not in the target"),
    ):
        verdict = mt.verify(dataclasses.replace(problem, **other), staged)
        assert (verdict.ok, verdict.upper_bound) == (False, inf)
        assert complaint in verdict.message


def test_gates_out_of_order_are_refused():
    problem = mt.problems.get("drone-race")
    solution = mt.solve(problem, gap=0.05)
    assert solution.status is mt.Status.CERTIFIED
    assert mt.verify(problem, solution).is_proved
    path = solution.trajectory
    assert (
        mt.verify(dataclasses.replace(problem, via=problem.via[::-1]), solution).upper_bound == inf
    )
    for via_times in (
        path.via_times[::-1],
        path.via_times[:1],
        path.via_times[[0, 0]],
        1.00001 * path.via_times,
    ):
        forged = dataclasses.replace(
            solution, trajectory=dataclasses.replace(path, via_times=via_times)
        )
        assert mt.verify(problem, forged).upper_bound == inf


def test_a_lap_that_does_not_close_is_refused():
    problem, _ = cases.lap()
    solution = mt.solve(dataclasses.replace(problem, cyclic=()), gap=0.5)
    assert solution.upper_bound < 0.9 * cases.lap()[1]
    assert "cyclic" in mt.verify(problem, solution).message


def test_a_bound_without_the_sets_is_not_taken_for_one_with_them():
    """A phase may be faster than the problem's own dynamics."""
    problem, time = cases.late_switch()
    plain = mt.solve(dataclasses.replace(problem, via=()))
    assert plain.lower_bound > time
    assert mt.verify(problem, plain).lower_bound == 0


@pytest.mark.parametrize("kind", ["joined", "durations", "sum"])
def test_stored_certificates_verify_and_prove_no_more(kind):
    make = {"joined": cases.staged, "durations": cases.staged, "sum": cases.late_switch}[kind]
    stored = mt.load(Path(__file__).parents[1] / f"data/version-3-{kind}.npz")
    assert encoded(stored._certificate)[0]["kind"] == kind
    assert mt.verify(make()[0], stored).ok
    easier, _ = cases.late_switch(slow=1.5) if kind == "sum" else cases.staged(kept=0.6)
    assert mt.verify(easier, stored).lower_bound == 0


def test_the_feedback_hands_over(staged):
    assert staged.feedback_time == pytest.approx(staged.upper_bound, rel=0.05)
    assert staged.simulate(nearby=8).share > 0.7
    assert staged.policy(0.0, [0, 0]) == pytest.approx(1)
    assert staged.policy(1.5, [1.1, 0.8], phase=1) == pytest.approx(0.5)
    with pytest.raises(mt.InputError, match="0 to 1"):
        staged.policy(0.0, [0, 0], phase=2)


def test_batches_checkpoints_and_guesses(tmp_path):
    problem, time = cases.late_switch()
    near, outside = mt.solve_batch(problem, [0.5, 9])
    assert near.upper_bound == pytest.approx(time - 0.5)
    assert outside.status is mt.Status.FAILED
    first = mt.solve(problem, checkpoint=tmp_path / "run.npz")
    again = mt.solve(problem, checkpoint=tmp_path / "run.npz", should_stop=lambda: True)
    assert (again.lower_bound, again.upper_bound) == (first.lower_bound, first.upper_bound)
    with pytest.raises(mt.InputError, match="another problem"):
        mt.solve(
            dataclasses.replace(problem, via=[mt.Box(1, 1.5)]), checkpoint=tmp_path / "run.npz"
        )
    guessed = mt.solve(problem, initial_guess=first.trajectory)
    assert (guessed.history[0].method, guessed.history[0].upper_bound) == (
        "path",
        first.upper_bound,
    )


def test_the_command_gives_the_times_of_passing(tmp_path, capfd):
    (file := tmp_path / "boats.py").write_text(
        "import phase_cases\nproblem = phase_cases.late_switch()[0]"
    )
    assert main(["solve", str(file), "--json", "--no-feedback", "--no-cache"]) == 0
    assert json.loads(capfd.readouterr().out)["via_times"] == pytest.approx([2])


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"via": [cases.at(2), cases.at(20)]}, r"via\[1\]: until=.* outside states"),
        (
            {"via": [[2, 0]], "obstacles": [mt.Ball([2, 0], 0.1)]},
            r"via\[0\]: .* inside the obstacles",
        ),
        (
            {"via": [cases.at(2)], "obstacles": [mt.Box([1.5, -inf], [2.5, inf])]},
            r"via\[0\]: .* inside the obstacles",
        ),
        (
            {"via": [mt.Phase(cases.at(2), jump=lambda t, x: x[0])]},
            r"via\[0\]: jump\(t, x\) returned shape",
        ),
        (
            {"via": [mt.Phase(cases.at(2), jump=lambda t, x: x + 50)]},
            r"via\[0\]: jump.* outside states",
        ),
        ({"via": [mt.Phase(cases.at(2), jump=3)]}, r"via\[0\]: jump=3"),
        (
            {"via": [mt.Phase(cases.at(2), controls=mt.Ball([0, 0], 1))]},
            r"via\[0\]: .* has 2 controls",
        ),
        ({"via": [[1, 2, 3]]}, r"via\[0\]: .* does not fit 2 states"),
        ({"via": [cases.at(2)] * 33}, "limit of 32"),
        ({"cyclic": [0]}, "cyclic state 0 cannot end as it began"),
        ({"cyclic": [2]}, "out of range"),
    ],
)
def test_mistakes_name_the_phase(change, complaint):
    with pytest.raises(mt.InputError, match=complaint):
        mt.Problem(cases.sliding, [0, 0], cases.PLANE, mt.Box(-1, 1), cases.at(3), **change)


@pytest.mark.usefixtures("float64")
def test_phases_with_the_same_dynamics_are_stated_on_one_survey():
    via = [mt.Box(k / 9, np.inf) for k in range(1, 9)]
    problem = mt.Problem(lambda t, x, u: u - x, [0], mt.Box(-9, 9), mt.Box(-2, 2), [1], via=via)
    check_phases(model := build_model(problem))
    assert ["survey" in vars(phase) for phase in model.linked] == [True] + [False] * 8


@pytest.mark.usefixtures("float64")
def test_an_overdue_simulation_stops_between_phases_and_does_not_arrive():
    problem = mt.Problem(
        lambda t, x, u: u, [0], mt.Box(-9, 9), mt.Box(-1, 1), [2], via=[mt.Box(1, 1)]
    )
    arguments = build_model(problem), np.arange(3.0), np.ones((2, 1)), np.zeros(1), np.ones(1)
    assert simulate_phases(*arguments, clock=Clock.endless()).arrives
    late = simulate_phases(*arguments, clock=Clock.start(-9))
    assert len(late.parts) == 1 and not late.arrives


def test_sets_that_a_large_model_passes_anyway():
    size, again = 40, mt.Box([0.5] * 40, inf)
    sets = mt.Box([-9] * size, 9), mt.Box(-2, 2), mt.Box([1] * size, inf)
    problem = mt.Problem(lambda t, x, u: u[0] - x, np.zeros(size), *sets, via=[again] * 4)
    solution = mt.solve(problem, time_limit=60)
    assert solution.status is mt.Status.CERTIFIED and len(solution.trajectory.via_times) == 4
    assert solution.lower_bound <= np.log(2) == pytest.approx(solution.upper_bound, rel=1e-5)
    faster = [mt.Phase(again, dynamics=lambda t, x, u: 9 * u[0] - x), *[again] * 3]
    assert mt.verify(dataclasses.replace(problem, via=faster), solution).lower_bound == 0


@pytest.mark.usefixtures("float64")
def test_phases_that_share_their_dynamics_can_be_sent_to_a_helper():
    ground = Ground(build_model(cases.lap()[0]).linked[-1])
    assert received(sent(ground)).model.alike is None
