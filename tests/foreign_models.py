"""Models written with other libraries. Importing each skips the test if it is not installed."""

import contextlib
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_cases import UNIT, Case
from reference import line
from scipy.integrate import quad

import mintime_jax as mt

CART = """<mujoco><worldbody>{floor}<body><joint name="rail" type="slide" axis="1 0 0"/>
<geom size=".1" mass="1" contype="{touches}" conaffinity="0"/>{pole}</body></worldbody>
<actuator><motor joint="rail"/></actuator></mujoco>"""
POLE = """<body><joint axis="0 -1 0"/>
<inertial pos="0 0 -.5" mass=".3" diaginertia="1e-9 1e-9 1e-9"/></body>"""


def mjx_dynamics(floor="", touches=0, pole=""):
    """Each position is followed by its speed."""
    with contextlib.redirect_stdout(io.StringIO()):
        mujoco, mjx = (pytest.importorskip(name) for name in ("mujoco", "mujoco.mjx"))
    with jax.enable_x64(True):
        text = CART.format(floor=floor, touches=touches, pole=pole)
        model = mjx.put_model(mujoco.MjModel.from_xml_string(text))
        data = mjx.make_data(model)

    def dynamics(t, x, u):
        after = mjx.forward(model, data.replace(qpos=x[::2], qvel=x[1::2], ctrl=u))
        return jnp.stack([x[1::2], after.qacc], axis=1).ravel()

    return dynamics


def mjx_slider(**more):
    return Case(
        mt.Problem(mjx_dynamics(**more), [-1, 0], mt.Box([-2] * 2, [2] * 2), UNIT, [0, 0]), 2.0
    )


def mjx_with_a_contact():
    return mjx_slider(floor='<geom type="plane" size="9 9 1" pos="0 0 -1"/>', touches=1)


def mjx_cart_pole():
    written = mt.problems.get("cart-pole")
    sets = written.start, written.states, written.controls, written.target
    return Case(mt.Problem(mjx_dynamics(pole=POLE), *sets, periodic=[2]), 0.909077)


def at_speed(speed):
    with jax.enable_x64(True):
        compiled = jax.jit(speed)
        time = quad(lambda x: 1 / float(compiled(x)), 0, 1, epsabs=1e-8, limit=200)[0]
    return Case(line(lambda t, x, u: u * speed(x[0])), time)


def interpax_spline():
    interpax, knots = pytest.importorskip("interpax"), np.linspace(-1, 2, 25)
    return at_speed(lambda x: interpax.interp1d(x, knots, 2 + np.sin(5 * knots), method="cubic"))


def flax_network():
    nn = pytest.importorskip("flax.linen")
    network = nn.Sequential([nn.Dense(6), nn.gelu, nn.Dense(6), nn.relu, nn.Dense(1), nn.tanh])
    weights = network.init(jax.random.key(0), jnp.ones(1))
    return at_speed(lambda x: 2 + network.apply(weights, jnp.reshape(x, 1))[0])
