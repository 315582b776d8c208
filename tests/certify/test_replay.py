"""Nothing may slip between the samples of a replay or of a closed loop."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import line, plane

import mintime_jax as mt
from mintime_jax.model.model import build_model
from mintime_jax.runtime.clock import Clock
from mintime_jax.feedback.closed_loop import run_closed_loop
from mintime_jax.certify.path.replay import replay

pytestmark = pytest.mark.usefixtures("float64")


def straight(problem, time=2.0, u=(1.0, 0.0)):
    return replay(build_model(problem), np.array([0, time]), np.array([u]))


def test_accepts_the_right_control_only():
    assert straight(plane()).ok
    assert not straight(plane(), 1.9999).ok
    assert straight(plane(), 1.9999).trajectory.miss == pytest.approx(1e-4 / 4)
    assert not straight(plane(), 2 / (1 + 1e-12), (1 + 1e-12, 0)).ok
    assert not straight(plane(), np.nan).ok


@pytest.mark.parametrize(
    "wall",
    [
        {"obstacles": [mt.Box([0.3123, -1], [0.3123 + 1e-8, 1])]},
        {"obstacles": [mt.Ball([0.3123, 0], 1e-7)]},
        {"constraint": lambda t, x: jnp.exp(-(((x[0] - 0.3123) / 1e-6) ** 2)) - 0.5},
        {"constraint": lambda t, x: 1e-5 - jnp.abs(t - 1.3123) + x[1]},
    ],
)
def test_thin_wall_is_not_jumped(wall):
    checked = straight(plane(**wall))
    assert checked.arrives
    assert checked.violation_time == pytest.approx(1.3123, abs=1e-4)


def test_sliding_along_a_boundary_is_allowed():
    assert straight(plane(states=mt.Box([-1, 0], [1, 1]), obstacles=[mt.Box([0, -1], [0.5, 0])])).ok


def closed_loop(problem):
    model, ts = build_model(problem), np.array([0.0, 5.0])
    return run_closed_loop(
        model, lambda t, xs: np.ones((1, 1)), np.zeros((1, 1)), ts, np.ones(1), Clock.start(99)
    )


def test_target_thinner_than_a_step_is_hit_before_the_state_leaves():
    run = closed_loop(line(target=mt.Box(1.2345, 1.2345 + 1e-7)))
    assert run.arrival_times[0] == pytest.approx(1.2345, abs=1e-7)
    assert run.violation_times[0] == np.inf


def test_violation_before_the_target_decides_the_same_step():
    run = closed_loop(line(target=mt.Box(1.2, 1.3), obstacles=[mt.Box(1.1, 1.1001)]))
    assert run.arrival_times[0] == np.inf
    assert run.violation_times[0] == pytest.approx(1.1, abs=1e-4)
