"""No tolerance makes a bracket wrong, and no odd statement ends in a raw exception."""

import dataclasses
from pathlib import Path

import edge_cases as cases
import numpy as np
import pytest
from test_hard_cases import assert_holds

import mintime_jax as mt

DATA = Path(__file__).parent / "data"


@pytest.mark.parametrize(
    "make",
    [
        cases.forbidden_controls,
        cases.rounded_wall,
        cases.wall_beside_a_slide,
        cases.mask_far_away,
        cases.infinite_limit,
        cases.crowd_on_a_torus,
        cases.no_limit_at_first,
        cases.village,
        cases.limit_that_lifts,
        cases.due_north,
        cases.starts_on_the_target,
    ],
)
def test_a_proved_path_near_the_true_time(make):
    (problem, time), records = make(), []

    def is_near():
        return bool(records) and records[-1].upper_bound <= 1.002 * time

    solution = mt.solve(problem, callback=records.append, should_stop=is_near)
    assert_holds(solution, time)
    assert is_near()
    assert solution.trajectory.is_proved


@pytest.mark.parametrize(
    "make",
    [
        cases.strong_reverse,
        pytest.param(cases.fading_speed, marks=pytest.mark.slow),
        pytest.param(cases.door_in_a_ring, marks=pytest.mark.slow),
        pytest.param(cases.bridge_in_a_swell, marks=pytest.mark.slow),
    ],
)
def test_true_bracket(make):
    problem, time = make()
    solution = mt.solve(problem, time_limit=45)
    assert_holds(solution, time)
    assert (solution.status is mt.Status.UNREACHABLE) == (time == np.inf)


def test_starts_that_are_barred_are_refused():
    wall, starts = mt.Box(-0.5, [0.5, 0.5]), mt.Box(-0.1, [0.1, 0.1])
    with pytest.raises(mt.InputError, match="start"):
        dataclasses.replace(cases.crossing(), start=starts, obstacles=[wall])
    with pytest.raises(mt.InputError, match="start"):
        cases.on_a_crowded_torus([2, 0])


@pytest.mark.parametrize(
    ("make", "time", "u"),
    [
        (cases.rounded_wall, 2, [1, 0]),
        (cases.wall_beside_a_slide, 2, [1, 1]),
        (cases.bridge_in_a_swell, 1, [1]),
    ],
)
def test_the_path_of_an_easier_problem_is_refused(make, time, u):
    easier = dataclasses.replace(problem := make().problem, constraint=None, obstacles=())
    records = []
    solution = mt.solve(
        easier,
        initial_guess=([0, time], [u]),
        certifier=None,
        callback=records.append,
        should_stop=lambda: bool(records),
    )
    assert mt.verify(easier, solution).is_proved
    verified = mt.verify(problem, solution)
    assert (verified.ok, verified.upper_bound) == (False, np.inf)


@pytest.mark.parametrize(
    "name", ["door_in_a_ring", "forbidden_controls", "rounded_wall", "wall_beside_a_slide"]
)
def test_wrong_brackets_of_version_2_load_but_do_not_stand(name, tmp_path):
    (problem, time), path = getattr(cases, name)(), tmp_path / "run.npz"
    path.write_bytes((DATA / f"version-2-wrong-{name}.npz").read_bytes())
    stored = mt.load(path)
    assert not stored.lower_bound <= time <= stored.upper_bound
    assert not (stored.trajectory and stored.trajectory.is_proved)
    verified = mt.verify(problem, stored)
    assert not verified.ok
    assert verified.lower_bound <= time <= verified.upper_bound
    assert_holds(mt.solve(problem, checkpoint=path, should_stop=lambda: True), time)
