"""A planner's own program, in CasADi's symbols, for IPOPT to solve from the planner's own guess."""

from collections.abc import Callable
from typing import Any

import casadi
import jax
import numpy as np

from mintime_jax.expression.node import Node, ordered, variable
from mintime_jax.expression.walk import walk
from mintime_jax.planner.guesses import starting_at
from mintime_jax.planner.planner import Planner
from mintime_jax.planner.program import Block, Given
from mintime_jax.runtime.kernel import numerics

from .harness import timed

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": casadi.plus,
    "mul": casadi.times,
    "max": casadi.fmax,
    "select": lambda test, a, b: casadi.if_else(test > 0.5, a, b),
    "positive": lambda z: z > 0,
    "nonnegative": lambda z: z >= 0,
    "zero": lambda z: z == 0,
    "isnan": lambda z: 0,
    "abs": casadi.fabs,
    "square": lambda z: z * z,
    "reciprocal": lambda z: 1 / z,
}
# The planner's own tolerances, and its warm start.
_IPOPT = {"tol": 1e-5, "constr_viol_tol": 1e-6, "max_iter": 300, "print_level": 0, "sb": "yes"}
_IPOPT |= {"warm_start_init_point": "yes", "mu_init": 1e-3}


def _symbolic(nodes: list[Node], inputs: casadi.SX) -> casadi.SX:
    found: dict[Node, Any] = {}
    for node in ordered(nodes):
        arguments = [found[own] for own in node.args]
        if node.op in ("variable", "constant"):
            found[node] = inputs[node.data] if node.op == "variable" else casadi.SX(node.data)
        elif node.op == "power":
            found[node] = arguments[0] ** node.data
        else:
            found[node] = (_OPERATIONS.get(node.op) or getattr(casadi, node.op))(*arguments)
    return casadi.vertcat(*(found[node] for node in nodes))


def _stages(block: Block, given: Given, moved: casadi.SX, z: casadi.SX) -> casadi.SX:
    """Their outputs, a column for each."""
    leaves, structure = jax.tree.flatten(block.data)
    columns = [leaf.reshape(len(leaf), -1) for leaf in leaves]
    table = np.hstack([np.zeros((len(block.stages), 0)), *columns])
    sizes = [moved.numel(), z.shape[0], *(own.shape[1] for own in columns)]

    def flat(inputs: jax.Array) -> jax.Array:
        moved, z, *parts = jax.numpy.split(inputs, np.cumsum(sizes)[:-1])
        parts = [
            (part > 0.5 if leaf.dtype == bool else part).reshape(leaf.shape[1:])
            for part, leaf in zip(parts, leaves, strict=True)
        ]
        start, parameters = jax.numpy.split(moved, [len(given.start)])
        own = given._replace(start=start, parameters=parameters)
        return block.function(own, structure.unflatten(parts), z)

    traced, symbols = jax.make_jaxpr(flat)(np.zeros(sum(sizes))), casadi.SX.sym("w", sum(sizes))
    nodes = walk(traced.jaxpr, traced.consts, [np.array([*map(variable, range(sum(sizes)))])])[0]
    stage = casadi.Function("stage", [symbols], [_symbolic(list(nodes), symbols)])
    pairs = zip(block.stages.tolist(), table, strict=True)
    return casadi.horzcat(*(stage(casadi.vertcat(moved, z[:, k], row)) for k, row in pairs))


def by_ipopt(planner: Planner) -> Callable[[np.ndarray, Any], tuple[bool, float]]:
    """From a start and parameters to whether it converged, and its seconds."""
    shooting, routes = planner._shooting, jax.tree.map(np.array, planner._routes)
    program, given = shooting.program, shooting.stated()._replace(is_free=np.array(0.0))
    z = casadi.SX.sym("z", program.controls + program.states, int(shooting.firsts[-1]))
    moved = casadi.SX.sym("moved", len(given.start) + len(given.parameters))
    size = program.states
    with numerics():
        outputs = [_stages(block, given, moved, z) for block in program.blocks]
    order = np.argsort(np.concatenate([block.stages for block in program.blocks])).tolist()
    following = casadi.horzcat(*(own[:size, :] for own in outputs))[:, order[:-1]]
    defects = casadi.vec(following - z[program.controls :, 1:])
    rows = casadi.vertcat(defects, *(casadi.vec(own[size + 1 :, :]) for own in outputs))
    cost = sum(casadi.sum2(own[size, :]) for own in outputs)
    stated = {"x": casadi.vec(z), "p": moved, "f": cost, "g": rows}
    solver = casadi.nlpsol("same", "ipopt", stated, {"ipopt": _IPOPT, "print_time": False})
    least = np.r_[np.zeros(defects.numel()), np.where(program.is_equality, 0, -np.inf)]
    room = np.where(casadi.which_depends(casadi.vertcat(cost, rows), stated["x"]), np.inf, 0)

    def solve(start: np.ndarray, parameters: Any) -> tuple[bool, float]:
        with numerics():
            own = planner._given(start, parameters, 0.0)
            guess = jax.tree.map(jax.numpy.asarray, routes).best_for(shooting, own)
            guess, own = jax.tree.map(np.asarray, starting_at(shooting, guess, own))
        first, multipliers = guess.z.ravel(), np.r_[guess.costates[:-1].ravel(), guess.multipliers]
        bounds = {"lbx": first - room, "ubx": first + room, "lbg": least, "ubg": 0}
        values = np.r_[own.start, own.parameters]
        seconds = timed(lambda: solver(x0=first, lam_g0=multipliers, p=values, **bounds))[1]
        return solver.stats()["success"], seconds

    return solve
