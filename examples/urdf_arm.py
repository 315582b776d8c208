"""An arm from a URDF file moves from rest to rest, within its limits on angles, speeds and torques.

python examples/urdf_arm.py [FILE]    # needs mujoco-mjx
"""

import sys
from pathlib import Path
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from mujoco import mjx

import mintime_jax as mt

file = sys.argv[1] if len(sys.argv) > 1 else str(Path(__file__).with_name("arm.urdf"))
robot = mujoco.MjModel.from_xml_path(file)
# MJX would enforce the joints' ranges by an iteration. They become the state box instead.
robot.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT
model = mjx.put_model(robot)
data, joints = mjx.make_data(model), robot.nv

limits = {joint.get("name"): joint.find("limit") for joint in ElementTree.parse(file).iter("joint")}
speed, torque = (
    np.array([float(limits[robot.joint(k).name].get(name)) for k in range(joints)])
    for name in ("velocity", "effort")
)


def dynamics(t: jax.Array, x: jax.Array, u: jax.Array) -> jax.Array:
    now = data.replace(qpos=x[:joints], qvel=x[joints:], qfrc_applied=u)
    return jnp.concatenate([x[joints:], mjx.forward(model, now).qacc])


lower, upper = robot.jnt_range.T
problem = mt.Problem(
    dynamics,
    start=np.zeros(2 * joints),
    states=mt.Box([*lower, *-speed], [*upper, *speed]),
    controls=mt.Box(-torque, torque),
    target=[*(upper / 2), *np.zeros(joints)],
)
solution = mt.solve(problem, gap=0.02)
print(solution)
