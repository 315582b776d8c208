"""A sparse nonlinear program for IPOPT, which CasADi's wheel brings.

    minimise  cost . v + stiffness |v - first|**2 / 2
    where     row_bounds hold  linear v + (the pointwise functions),  and  bounds hold  v

Each pointwise function is differentiated at all its points in one call, by differences. That
compiles nothing, and serves a formula and a traced function alike.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from ...runtime import interrupts
from ...runtime.clock import Clock
from ...runtime.kernel import library

_STEP = 4e-6  # of the differences; the variables are of order one
_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # else an `ipopt.opt` in the working folder would override these
    "bound_relax_factor": 0.0,  # the dynamics may be undefined beyond the bounds
    "mu_strategy": "adaptive",
    "acceptable_iter": 5,
}
_COLD = {"mu_strategy": "monotone", "mu_init": 1e-2}


class Pointwise(NamedTuple):
    function: Callable[[np.ndarray], np.ndarray]  # from (inputs, ...) to (outputs, ...)
    variables: Int[np.ndarray, "inputs points"]
    rows: Int[np.ndarray, "outputs points"]  # to which its values are added
    varied: list[int]  # the inputs that it may depend on, and that may move
    needs: Bool[np.ndarray, "outputs varied"]  # whether each output does
    couples: Bool[np.ndarray, "varied varied"]  # whether a second derivative may be other than 0

    @classmethod
    def dense(
        cls, function: Callable[..., np.ndarray], inputs: np.ndarray, rows: np.ndarray
    ) -> "Pointwise":
        count = len(inputs)
        masks = np.ones((len(rows), count), bool), np.ones((count, count), bool)
        return cls(function, inputs, rows, list(range(count)), *masks)


class Nlp(NamedTuple):
    cost: Float[np.ndarray, " variables"]
    linear: scipy.sparse.coo_array
    pointwise: Sequence[Pointwise]
    bounds: Float[np.ndarray, "2 variables"]
    row_bounds: Float[np.ndarray, "2 rows"]
    stiffness: float = 0.0


class Optimum(NamedTuple):
    variables: np.ndarray
    multipliers: np.ndarray  # of the rows
    violation: float
    iterations: int


def solve(
    nlp: Nlp,
    first: np.ndarray,
    clock: Clock,
    iterations: int,
    tolerance: float,
    *,
    nearness: float | None,
) -> Optimum:
    """`nearness` says how near `first` is to the optimum, as a barrier parameter, if it is near."""
    casadi, derivatives = library("casadi"), _Derivatives(nlp, clock)
    count, dense = len(first), casadi.Sparsity.dense
    point, nothing, rows = dense(count), dense(0), dense(nlp.linear.shape[0])
    jacobian, hessian = (
        casadi.Sparsity(*pattern.shape, pattern.indptr.tolist(), pattern.indices.tolist())
        for pattern in (derivatives.jacobian_sum.pattern, derivatives.hessian_sum.pattern)
    )
    callback = _callback_class()
    functions = [
        callback([point], [rows], lambda v: [derivatives.values(v)]),
        callback([point, nothing], [rows, jacobian], lambda v, _: derivatives.jacobian(v)),
        callback([point, nothing, dense(1), rows], [hessian], derivatives.hessian),
        callback([point, dense(1), rows, point, rows, nothing], [dense(1)], derivatives.must_stop),
    ]
    start = _COLD
    if nearness is not None:
        pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mu_init")
        start = dict.fromkeys(pushes, nearness) | {
            "mu_strategy": "monotone",
            "bound_mult_init_method": "mu-based",
        }
    limits = {"max_iter": iterations, "tol": tolerance, "constr_viol_tol": tolerance}
    limits |= {"acceptable_tol": 1e3 * tolerance, "acceptable_constr_viol_tol": tolerance}
    v = casadi.MX.sym("v", count)
    objective = casadi.dot(casadi.DM(nlp.cost), v) + nlp.stiffness / 2 * casadi.sumsqr(v - first)
    build = functools.partial(
        casadi.nlpsol,
        "path",
        "ipopt",
        {"x": v, "f": objective, "g": functions[0](v)},
        dict(zip(("jac_g", "hess_lag", "iteration_callback"), functions[1:], strict=True))
        | {"ipopt": _OPTIONS | start | limits, "no_nlp_grad": True, "calc_lam_p": False}
        | {"print_time": False, "show_eval_warnings": False, "inputs_check": False},
    )
    ends = dict(zip(("lbx", "ubx", "lbg", "ubg"), (*nlp.bounds, *nlp.row_bounds), strict=True))
    with interrupts.deferred():
        result = build()(x0=first, **ends)
    if derivatives.error is not None:
        raise derivatives.error
    variables = np.clip(result["x"].full().ravel(), *nlp.bounds)
    values = derivatives.values(variables)
    violation = np.max([nlp.row_bounds[0] - values, values - nlp.row_bounds[1]], initial=0)
    multipliers = result["lam_g"].full().ravel()
    return Optimum(
        variables, multipliers, float(np.nan_to_num(violation, nan=np.inf)), derivatives.iterations
    )


class _Sum:
    """A sparse matrix whose entries always come in one order, with repeats."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        keys, self.places = np.unique(columns.astype(int) * shape[0] + rows, return_inverse=True)
        where = keys % shape[0], keys // shape[0]
        self.pattern = scipy.sparse.csc_array((np.ones(len(keys)), where), shape)

    def __call__(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        entries = np.concatenate([part.ravel() for part in parts])
        return np.bincount(self.places, np.nan_to_num(entries, posinf=0, neginf=0))


class _Derivatives:
    def __init__(self, nlp: Nlp, clock: Clock) -> None:
        self.nlp, self.clock, self.linear = nlp, clock, nlp.linear.tocsr()
        self.iterations = 0
        self.error: BaseException | None = None  # CasADi would print it and carry on
        first, second = (
            [[nlp.linear.row], [nlp.linear.col]],
            [[np.arange(len(nlp.cost))] for _ in "ij"],
        )
        for part in nlp.pointwise:
            varied = part.variables[part.varied]
            for store, indices in zip(
                first, np.broadcast_arrays(part.rows[:, None], varied), strict=True
            ):
                store.append(indices[part.needs].ravel())
            a, b = (varied[k] for k in np.nonzero(np.triu(part.couples)))
            second[0].append(np.minimum(a, b).ravel())
            second[1].append(np.maximum(a, b).ravel())
        self.jacobian_sum = _Sum(
            np.concatenate(first[0]), np.concatenate(first[1]), nlp.linear.shape
        )
        self.hessian_sum = _Sum(
            np.concatenate(second[0]), np.concatenate(second[1]), (len(nlp.cost),) * 2
        )

    def values(self, v: np.ndarray) -> np.ndarray:
        values = self.linear @ v
        for part in self.nlp.pointwise:
            values[part.rows] += self._call(part, v[part.variables])
        return values

    def jacobian(self, v: np.ndarray) -> list[np.ndarray]:
        parts = [self.nlp.linear.data]
        for part in self.nlp.pointwise:
            steps = np.eye(len(part.varied))
            ahead, behind = np.split(self._around(part, v, np.vstack([steps, -steps])), 2, axis=1)
            parts.append((ahead - behind)[part.needs] / (2 * _STEP))
        return [self.values(v), self.jacobian_sum(parts)]

    def hessian(
        self, v: np.ndarray, _: Any, weight: np.ndarray, multipliers: np.ndarray
    ) -> list[np.ndarray]:
        parts = [np.full(len(v), weight[0] * self.nlp.stiffness)]
        for part in self.nlp.pointwise:
            count = len(part.varied)
            steps, (a, b) = np.eye(count), np.nonzero(np.triu(part.couples))
            moves = np.vstack([np.zeros(count), steps, steps[a] + steps[b]])
            weighted = np.einsum("osp,op->sp", self._around(part, v, moves), multipliers[part.rows])
            parts.append(
                (weighted[1 + count :] - weighted[1 + a] - weighted[1 + b] + weighted[0]) / _STEP**2
            )
        return [self.hessian_sum(parts)]

    def must_stop(self, *_: Any) -> list[float]:
        self.iterations += 1
        try:
            return [float(self.error is not None or self.clock.expired())]
        except BaseException as error:
            self.error = error
            return [1.0]

    def _around(self, part: Pointwise, v: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The values at each of `moves`, from points that are moved off their bounds."""
        centres, (lower, upper) = v[part.variables], self.nlp.bounds[:, part.variables[part.varied]]
        room = np.where(upper - lower > 4 * _STEP, 2 * _STEP, 0)
        centres[part.varied] = np.clip(centres[part.varied], lower + room, upper - room)
        points = np.repeat(centres[:, None], len(moves), axis=1)
        points[part.varied] += _STEP * moves.T[..., None]
        return self._call(part, points)

    def _call(self, part: Pointwise, points: np.ndarray) -> np.ndarray:
        try:
            return part.function(points)
        except BaseException as error:
            self.error = error
            return np.full((len(part.rows), *points.shape[1:]), np.nan)


@functools.cache
def _callback_class() -> Any:
    names = itertools.count()

    class Callback(library("casadi").Callback):  # type: ignore[misc]
        def __init__(self, inputs: list[Any], outputs: list[Any], function: Any) -> None:
            super().__init__()
            self.inputs, self.outputs, self.function = inputs, outputs, function
            self.construct(f"callback{next(names)}", {})

        def get_n_in(self) -> int:
            return len(self.inputs)

        def get_n_out(self) -> int:
            return len(self.outputs)

        def get_sparsity_in(self, i: int) -> Any:
            return self.inputs[i]

        def get_sparsity_out(self, i: int) -> Any:
            return self.outputs[i]

        def has_eval_buffer(self) -> bool:
            return True

        def eval_buffer(self, arguments: Any, results: Any) -> int:
            with np.errstate(all="ignore"):
                values = self.function(
                    *(None if a is None else np.frombuffer(a) for a in arguments)
                )
            for result, value in zip(results, values, strict=True):
                if result is not None:
                    np.frombuffer(result)[:] = value
            return 0

    return Callback
