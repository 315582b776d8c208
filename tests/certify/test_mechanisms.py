"""Models that solve for their accelerations, as a physics engine's do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import expressions

import mintime_jax as mt
from mintime_jax.certify.memory import Memory
from mintime_jax.certify.track.inertia import InertiaCertificate, ramps_of
from mintime_jax.expression.algebra.expansion import expanded
from mintime_jax.expression.enclosure import Enclosure
from mintime_jax.expression.node import operations
from mintime_jax.model.build import build_model
from mintime_jax.runtime.clock import Clock
from mintime_jax.witness.boxes import TheRamps
from mintime_jax.witness.paths import Path

pytestmark = pytest.mark.usefixtures("float64")

SOLVERS = {
    "cholesky": lambda m, b: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(m), b),
    "cramer": jnp.linalg.solve,
}


def arm(solver="cholesky", coupling=0.3, torque=8.0):
    def rates(t, x, u):
        c, s, (a, b) = coupling * jnp.cos(x[1]), coupling * jnp.sin(x[1]), x[2:]
        shared = coupling + c / 2
        mass = jnp.array([[2 + c, shared], [shared, 0.5]])
        forces = u + s / 2 * jnp.array([b * (2 * a + b), -a * a])
        return jnp.concatenate([x[2:], SOLVERS[solver](mass, forces)])

    top = np.array([3, 3, 1, 1])
    return mt.Problem(
        rates, [0] * 4, mt.Box(-top, top), mt.Box([-torque, -1], [torque, 1]), [2, 0.5, 0, 0]
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_free_joint_loses_nearly_all_of_its_true_ramps(solver):
    """It takes a quarter of a second to reach its limit, so 2.25 in all."""
    memory = Memory(build_model(arm(solver, coupling=0.0)))
    assert 2.22 < ramps_of(memory, 0, 1).lower_bound <= 2.25
    assert InertiaCertificate(2.22, 0, 1).check(memory, "taylor", Clock.endless()) == 2.22
    assert InertiaCertificate(2.251, 0, 1).check(memory, "taylor", Clock.endless()) is None


def test_a_coupled_arm_is_bounded_above_its_speed_limit(tmp_path):
    solution = mt.solve(problem := arm(), methods=["collocation", "track"])
    assert isinstance(solution._certificate, InertiaCertificate)
    assert 2.1 < solution.lower_bound < solution.upper_bound
    solution.save(tmp_path / "arm.npz")
    assert mt.verify(problem, mt.load(tmp_path / "arm.npz")).ok
    assert not mt.verify(arm(torque=16.0), solution).lower_bound

    path = solution.trajectory
    points = np.c_[path.ts, path.xs, np.r_[path.us, path.us[-1:]]].T
    for torque, holds in ((8.0, True), (2.0, False)):
        ramps = TheRamps(ramps_of(Memory(build_model(arm(torque=torque))), 0, 1), 1)
        assert ramps.holds(Path(points, np.full(4, 1e-9), arrives=True)) is holds


def test_a_chain_of_rotations_is_multiplied_out_to_the_same_function():
    def product(p, q):
        return jnp.append(
            p[0] * q[0] - p[1:] @ q[1:], p[0] * q[1:] + q[0] * p[1:] + jnp.cross(p[1:], q[1:])
        )

    def lever(angles):
        turned, tip = jnp.array([1.0, 0, 0, 0]), jnp.zeros(4)
        for k in (0, 1, 2, 1):
            half = angles[k] / 2
            turned = product(
                turned, jnp.zeros(4).at[0].set(jnp.cos(half)).at[1 + k].set(jnp.sin(half))
            )
            turned /= jnp.linalg.norm(turned)
            tip += product(
                product(turned, np.array([0, 0.3, 0.1, 0.7])), turned * np.array([1, -1, -1, -1])
            )
        return jnp.stack([tip @ tip / 3, jnp.exp(tip[3])])

    nodes, points = expressions(lever, 3), np.random.default_rng(0).uniform(-4, 4, (3, 50))
    short = expanded(nodes)
    assert operations(short) < operations(nodes) / 2
    (lower, upper, _), (least, most, _) = (Enclosure(own)(points, points) for own in (nodes, short))
    assert np.all((least <= upper) & (lower <= most) & (most - least < 1e-9))
