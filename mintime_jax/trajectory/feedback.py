"""The feedback law: the control that makes the value fall fastest and keeps the state feasible."""

import jax
import jax.numpy as jnp
import numpy as np

from ..expression.grid import Array
from ..model.system import System
from ..value.function import ValueFunction
from ..value.hamiltonian import best_control, minimum, pairing

STEPS = 128  # per horizon; the law looks a little more than one step ahead
_LOOKAHEAD = 1.5


def selection_lattice(system: System) -> np.ndarray:
    """Controls to fall back on where the best one would leave the feasible set."""
    controls = system.controls
    return controls.lattice(controls.continuous, 32)


def value_and_gradient(value: ValueFunction, t: Array, x: Array) -> Array:
    """For columns of `x`. Outside its box `value` means nothing: the nearest point serves."""
    z = jnp.stack(jnp.broadcast_arrays(t, *x))
    lower, upper = (end[:, None] for end in value.basis.box)
    periodic = np.array([axis.kind == "periodic" for axis in value.basis.axes])[:, None]
    nearest = jnp.where(z < lower, lower, jnp.where(z > upper, upper, z))
    return value(jnp.where(periodic, lower + (z - lower) % (upper - lower), nearest))


def feedback(system: System, value: ValueFunction, lattice: Array, t: Array, x: Array) -> Array:
    """One control for each column of `x`."""
    controls, (lower, upper) = system.controls, value.basis.box
    z = jnp.stack(jnp.broadcast_arrays(t, *system.wrap(jnp, x)))
    gradient = value_and_gradient(value, t, x)[2:]
    ahead, scale = _LOOKAHEAD * upper[0] / STEPS, (upper - lower)[1:]

    def outlook(u: Array) -> tuple[Array, list[Array]]:
        """The Hamiltonian's term, and each constraint after a step: the tangent cone, in effect."""
        rates = system.dynamics(*z[:, None], *u)
        later = z[1:, None] + ahead * rates
        levels = [obstacle.depth(jnp, z[1:, None], later, scale) for obstacle in system.obstacles]
        levels += list(system.constraint(t + ahead, *system.wrap(jnp, later)))
        for i in (i for i in range(system.size) if i not in system.periodic):
            levels.append(jnp.maximum(system.lower[i] - later[i], later[i] - system.upper[i]))
        return pairing(gradient, rates), levels

    def constrained(free: Array) -> Array:
        # The sizes over the lattice make the terms comparable, whatever their units.
        term, levels = outlook(lattice.T[..., None])
        sizes = [jnp.nanmax(abs(level), axis=0) + 1e-30 for level in (term, *levels)]

        def cost(u: Array) -> Array:
            term, levels = outlook(u)
            broken = sum(
                jnp.maximum(a, 0) / size for a, size in zip(levels, sizes[1:], strict=True)
            )
            return term / sizes[0] + 1e3 * broken

        chosen = best_control(cost, controls, controls.continuous, lattice, x.shape[1])
        return jnp.where(blocked, chosen, free)

    free = minimum(system, z, gradient)[1]
    blocked = sum((level[0] > 0 for level in outlook(free[:, None])[1]), jnp.zeros(x.shape[1])) > 0
    u = jax.lax.cond(blocked.any(), constrained, lambda free: free, free)
    # Rounding must not carry the control out of a ball.
    shrink = 1 - 4 * jnp.finfo(u.dtype).eps * np.array(
        [any(i in b for b in controls.balls) for i in range(len(u))]
    )
    inside = controls.center[:, None] + (u - controls.center[:, None]) * shrink[:, None]
    return jnp.stack(controls.project(jnp, jnp.where(shrink[:, None] < 1, inside, u)))
