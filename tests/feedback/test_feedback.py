import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import line, plane

import mintime_jax as mt


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_policy_under_the_users_transformations(zermelo, solved, x64):
    with jax.enable_x64(x64):
        start, dtype = jnp.array(zermelo.start), np.float64 if x64 else np.float32
        us = jax.jit(jax.vmap(solved.policy, (None, 0)))(0.0, jnp.stack([start, start / 2]))
        assert (us.shape, us.dtype) == ((2, 2), dtype)
        assert np.all(np.linalg.norm(us, axis=1) <= 1)
        value, gradient = jax.value_and_grad(solved.value, 1)(0.0, start)
        assert value == pytest.approx(solved.estimate, abs=1e-5)
        np.testing.assert_allclose(us[0], -gradient / np.linalg.norm(gradient), atol=1e-5)
        term = diffrax.ODETerm(lambda t, x, _: zermelo.dynamics(t, x, solved.policy(t, x)))
        end = diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.105, 0.002, start).ys[0]
        assert np.linalg.norm(end) < 0.05


def test_simulation_from_other_starts_and_with_another_plant(zermelo, solved):
    runs = solved.simulate([[0, -1], [0.01, -0.99], [0, -0.01], [5, 0]])
    assert runs.arrival_times[0] == pytest.approx(solved.feedback_time, abs=1e-6)
    assert 1.05 < runs.arrival_times[1] < solved.lower_bound
    assert runs.arrival_times[2:].tolist() == [0, np.inf]
    assert runs.violation_times.tolist() == [np.inf] * 3 + [0]
    assert np.isnan(runs.xs[0, -1]).all()
    slower = solved.simulate(dynamics=lambda t, x, u: 0.97 * zermelo.dynamics(t, x, u))
    assert 1.12 < slower.arrival_times < 1.2
    assert slower.xs.shape == (385, 2)


@pytest.mark.slow
def test_policy_keeps_the_state_feasible():
    """From the very edge of an obstacle that lies straight ahead."""
    solution = mt.solve(plane(obstacles=[mt.Ball([0, 0.1], 0.3)]), gap=0.05)
    normal = np.array([-0.8, -0.6])
    run = solution.simulate(np.array([0, 0.1]) + 0.30001 * normal)
    assert run.us[0] @ normal > -0.01
    assert run.arrival_times < 1.7


def test_policy_of_dynamics_that_the_walk_cannot_read():
    solution = mt.solve(
        line(lambda t, x, u: u * (1 + 1e-9 * jax.scipy.special.gammaln(2 + x))), certifier=None
    )
    u = jax.jit(jax.vmap(solution.policy))(jnp.zeros(2), jnp.array([[0.0], [0.5]]))
    assert u.tolist() == [[1], [1]]
