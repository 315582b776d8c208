"""The SCIP certifier: each claim becomes a global minimisation, and its dual bound decides.

    a claim holds   if   min of its objective, where its constraints are <= 0,   is >= 0

It is as exact as SCIP's tolerances, about 1e-6, and no more. Every operation is relaxed, never
restricted: SCIP would otherwise drop the points at which an unused branch is undefined.
"""

import contextlib
import math
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import pyscipopt as scip

from ...arithmetic import piecewise
from ...arithmetic.interval import Interval
from ...arithmetic.operations import INCREASING, TESTS
from ...errors import UnsupportedError
from ...expression.calculus import inlined, written_out
from ...expression.enclosure import Enclosure
from ...expression.node import Node, ordered
from ...model.model import Model
from ...runtime.clock import Clock
from ...value.function import ValueFunction
from . import claims, pieces
from .claims import Claim, Outcome

# After any other status, such as an error or "unbounded", the dual bound is not to be trusted.
_BOUND_IS_VALID = ("optimal", "duallimit", "gaplimit", "timelimit", "nodelimit", "primallimit")
_LARGEST = 1e12
_MOST_SPLITS = 256
_POLL_SECONDS = 0.05


class ScipCertifier:
    def __init__(self, model: Model) -> None:
        self.size = 1 + model.size
        self.coordinates, self.jet = claims.coordinates(model), claims.jet(model)
        for node in ordered(inlined(model.expressions)):
            if node.op in ("lookup", "erf"):
                name = "a Table or jnp.interp" if node.op == "lookup" else "`erf`"
                raise UnsupportedError(f'SCIP cannot model {name}; use certifier="taylor"')

    def decide(self, claim: Claim, value: ValueFunction, clock: Clock, budget: float) -> Outcome:
        """`budget` counts the other certifier's boxes; SCIP is held to the clock alone."""
        cells = pieces.to_pieces(value.basis, value.coefficients)
        # A polynomial was fitted on its whole box, and one model there beats one per slab.
        widen = claim.boxes.size > 0 and value.basis.axes[0].kind != "spline"
        whole = claim.boxes.hull() if widen else claim.boxes
        boxes = list(zip(*pieces.split_at_breaks(whole, cells.breaks), strict=True))
        nowhere, work, splits = np.zeros((self.size, 0)), 0, 0
        while boxes:
            lower, upper = boxes.pop()
            for objective in claim.objectives:
                try:
                    program = _ScipModel(self, cells, pieces.shape_of(value.basis), lower, upper)
                    program.minimise(objective, claim.constraints)
                except OverflowError:
                    if (splits := splits + 1) > _MOST_SPLITS:
                        raise UnsupportedError(
                            "SCIP needs every subexpression to be bounded"
                        ) from None
                    axis = np.argmax(
                        (upper - lower) / np.maximum(np.ptp(np.vstack(whole), axis=0), 1e-300)
                    )
                    cut = np.where(np.arange(len(lower)) == axis, (lower + upper) / 2, np.nan)
                    boxes += [(lower, np.fmin(upper, cut)), (np.fmax(lower, cut), upper)]
                    break
                holds, point, nodes = program.solve(clock)
                work += nodes
                if not holds:
                    return Outcome(False, nowhere if point is None else point[:, None], work)
        return Outcome(True, nowhere, work)


def _optimise(model: scip.Model, clock: Clock) -> None:
    """In a thread, because Python sees Ctrl-C only while its main thread runs."""
    with ThreadPoolExecutor(1, "mintime SCIP") as pool:
        may_start = threading.Event()  # not before Ctrl-C would be passed on
        pool.submit(may_start.wait, 1)
        running = pool.submit(model.optimizeNogil)
        try:
            may_start.set()
            while not wait([running], _POLL_SECONDS).done:
                if clock.should_stop is not None and clock.should_stop():
                    break
        finally:
            while not running.done():
                with contextlib.suppress(Exception):  # SCIP refuses this in some of its stages
                    model.interruptSolve()
                wait([running], _POLL_SECONDS)
        running.result()


class _ScipModel:
    def __init__(
        self,
        owner: ScipCertifier,
        cells: piecewise.Pieces,
        shape: piecewise.Shape,
        lower: Any,
        upper: Any,
    ) -> None:
        self.model = scip.Model()
        self.model.hideOutput()
        cell, corner, width = (a[..., 0] for a in piecewise.locate(np, cells, lower[:, None]))
        # SCIP's tolerances are absolute, so its variables are those of the cell, in [-1, 1].
        self.corner = np.r_[corner, lower[owner.size :]]
        self.half = np.r_[width, np.maximum(upper - lower, 1e-300)[owner.size :]] / 2
        ends = (np.stack([lower, upper]) - self.corner) / self.half - 1
        self.ys = [self.model.addVar(lb=a, ub=b) for a, b in ends.T]
        self.known = {
            node: float(c + h) + float(h) * y
            for node, c, h, y in zip(
                owner.coordinates, self.corner, self.half, self.ys, strict=True
            )
        }
        self.ranges = dict(zip(owner.coordinates, zip(lower, upper, strict=True), strict=True))
        exponents, coefficients = piecewise.exponents(shape), cells.coefficients[:, cell]
        for i, node in enumerate(owner.jet):
            weights = coefficients * (exponents[:, i - 1] / self.half[i - 1] if i else 1)
            powers = exponents - np.eye(len(owner.jet), len(shape), -1, dtype=int)[i]
            terms = (
                float(w) * math.prod(y ** int(p) for y, p in zip(self.ys, row, strict=False) if p)
                for w, row in zip(weights, powers, strict=True)
                if w
            )
            reach = 1.001 * abs(weights).sum()
            self.ranges[node] = (-reach, reach)
            self.known[node] = self.variable(scip.quicksum(terms), -reach, reach)

    def variable(self, expression: Any, lower: float, upper: float, kind: str = "C") -> Any:
        if not max(abs(lower), abs(upper)) < _LARGEST:
            raise OverflowError
        scale = 1.0 if kind != "C" else float(min(max(abs(lower), abs(upper), 1e-12), 1))
        new = self.model.addVar(lb=lower / scale, ub=upper / scale, vtype=kind)
        if expression is not None:
            self.model.addCons(new == expression * (1 / scale))
        return scale * new

    def between(self, lower: float, expression: Any, upper: float) -> None:
        """Two rows. In a ranged one, PySCIPOpt moves a constant term to one of the sides only."""
        self.model.addCons(expression >= lower)
        self.model.addCons(expression <= upper)

    def minimise(self, objective: Node, constraints: list[Node]) -> None:
        objective, *constraints = written_out(inlined([objective, *constraints]))
        nodes = ordered([objective, *constraints])
        ends = [{n.data: np.array([r[i]]) for n, r in self.ranges.items()} for i in (0, 1)]
        bounds = dict(zip(nodes, Enclosure(nodes).each(*ends), strict=True))
        for node in nodes:
            if node not in self.known:
                self.known[node] = self.translate(node, bounds)
        for node in constraints:
            if not bounds[node].undefined and bounds[node].upper > 0:
                size = min(float(np.max(bounds[node].magnitude(np))), 1.0)
                self.model.addCons(self.known[node] * (1 / size) + 0 * self.ys[0] <= 0)
        lower, upper = map(_number, bounds[objective][:2])
        self.model.setObjective(self.variable(self.known[objective], lower, upper))

    def translate(self, node: Node, bounds: dict[Node, Interval]) -> Any:
        op, args = node.op, [self.known[arg] for arg in node.args]
        lower, upper = map(_number, bounds[node][:2])
        if not max(abs(lower), abs(upper)) < _LARGEST:
            raise OverflowError
        if all(isinstance(arg, float) for arg in args) or lower == upper:
            # A test or a floor of a rounded constant may be undecided, and is then left free.
            is_sharp = upper - lower <= 1e-9 * max(abs(lower), abs(upper), 1e-3)
            return (lower + upper) / 2 if is_sharp else self.variable(None, lower, upper)
        if op == "add":
            return args[0] + args[1]
        if op == "mul" and any(isinstance(arg, float) for arg in args):
            return args[0] * args[1]
        a, source = args[0], bounds[node.args[0]]
        if op in TESTS:
            flag = self.variable(None, lower, upper, "I")
            if op != "isnan" and not source.undefined:  # else the flag is left free
                self.model.addCons(flag * a == 0 if op == "zero" else (2 * flag - 1) * a >= 0)
            return flag
        if op in ("floor", "asin", "atan"):
            return self.inverse(op, a, source, lower, upper)
        if op in ("sqrt", "power") and source.lower < 0:
            a = self.variable((a + abs(a)) / 2, 0, max(_number(source.upper), 0))
        formulas = {
            "mul": lambda: a * args[1],
            "square": lambda: a**2,
            "max": lambda: (a + args[1] + abs(a - args[1])) / 2,
            "select": lambda: a * args[1] + (1 - a) * args[2],
            "reciprocal": lambda: a**-1,
            "power": lambda: a**node.data,
            "abs": lambda: abs(a),
            "tanh": lambda: 1 - 2 / (scip.exp(2 * a) + 1),
        }
        if op == "tanh" and source.magnitude(np) > 10:
            return self.saturating(a, lower, upper)
        return self.variable(formulas.get(op, lambda: getattr(scip, op)(a))(), lower, upper)

    def saturating(self, a: Any, lower: float, upper: float) -> Any:
        """tanh of an argument so large that its exponential would pass for infinite."""
        clipped = self.variable((abs(a + 10) - abs(a - 10)) / 2, -10, 10)
        result = self.variable(None, lower, upper)
        self.between(-1e-8, result - 1 + 2 / (scip.exp(2 * clipped) + 1), 1e-8)
        return result

    def inverse(self, op: str, a: Any, source: Interval, lower: float, upper: float) -> Any:
        result = self.variable(None, lower, upper, "I" if op == "floor" else "C")
        if op == "floor":
            self.between(0, a - result, 1)
        elif op == "atan":
            self.model.addCons(scip.sin(result) == a * scip.cos(result))
        else:
            inside = INCREASING[op][0][0] <= source.lower and source.upper <= INCREASING[op][0][1]
            self.model.addCons(scip.sin(result) == (a if inside else (abs(a + 1) - abs(a - 1)) / 2))
        return result

    def solve(self, clock: Clock) -> tuple[bool, np.ndarray | None, int]:
        """Whether the minimum is at least 0, and a point that shows otherwise."""
        model = self.model
        model.setParams({"limits/dual": 1e-7, "limits/primal": -1e-6, "misc/catchctrlc": False})
        model.setParam("limits/time", min(clock.remaining, 1e9))
        try:
            _optimise(model, clock)
        except Exception:  # PySCIPOpt raises nothing more specific, for numerical trouble too
            return False, None, 0
        status, point = model.getStatus(), None
        if model.getNSols() > 0 and model.getPrimalbound() < 0:
            point = self.corner + self.half * (1 + np.array([model.getVal(y) for y in self.ys]))
        holds = status == "infeasible" or (status in _BOUND_IS_VALID and model.getDualbound() >= 0)
        return holds and point is None, point, model.getNNodes()


def _number(end: Any) -> float:
    return float(np.asarray(end).item())
