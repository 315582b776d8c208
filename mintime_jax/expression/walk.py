"""The one walk over a jaxpr. It turns every output element into a scalar expression.

Whatever does not depend on the inputs is evaluated on the spot, in float64. A primitive
without a rule becomes an `opaque` node, which matters only if an output depends on it.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal, jaxprs_in_params

from . import elementwise, implicit, indexing, layers, linear_maps, matrices, primitives, support
from .arrays import each, is_symbolic, symbolic
from .complexes import Complex
from .library import library_call
from .node import apply
from .primitives import Values, concrete, is_modelled

LARGEST_WALK = 200_000  # scalar operations; no proof would finish on more
_MANY_INPUTS = 34  # with more, a product with a known matrix is kept whole
_FOR_MANY_INPUTS = 10  # times the largest walk, as merely picking one of them counts them all
_CALLS = ("jit", "pjit", "closed_call", "core_call", "eval_jaxpr", "remat2", "checkpoint", "remat")
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr")
# The solvers of these modules are direct. Another, such as `cg`, need not solve its system.
_DIRECT_SOLVERS = re.compile(r"jax[/\\]_src[/\\](lax|numpy|scipy)[/\\]linalg\.py")


def walk(
    jaxpr: Any, constants: Sequence[Any], inputs: Values, *, is_plain: bool = False
) -> list[np.ndarray]:
    """The outputs of a jaxpr as arrays of nodes. Call it with 64-bit types on.

    A plain walk keeps no network whole.
    """
    is_large = sum(value.size for value in inputs) > _MANY_INPUTS

    def walked(*, has_layers: bool) -> list[np.ndarray]:
        walker = _Walk(is_large=is_large, has_layers=has_layers)
        with np.errstate(all="ignore"):  # constants may be NaN or infinite
            return [symbolic(output) for output in walker.call(jaxpr, inputs, constants)]

    outputs = walked(has_layers=not (is_large or is_plain) and layers.may_hold_layers(jaxpr))
    gathered = [layers.as_networks(list(output.flat)) for output in outputs]
    if None in gathered:
        gathered = [list(output.flat) for output in walked(has_layers=False)]
    pairs = zip(gathered, outputs, strict=True)
    return [np.array(indexing.by_parity(own or [])).reshape(output.shape) for own, output in pairs]


class _Walk:
    def __init__(self, *, is_large: bool, has_layers: bool) -> None:
        self.is_large, self.has_layers, self.work = is_large, has_layers, 0
        self.most_work = LARGEST_WALK * (_FOR_MANY_INPUTS if is_large else 1)
        self.place = "an unknown line"

    def call(self, closed: Any, inputs: Values, constants: Sequence[Any] = ()) -> list[np.ndarray]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = [concrete(value) for value in constants or getattr(closed, "consts", ())]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> np.ndarray:
            return concrete(atom.val) if isinstance(atom, Literal) else known[atom]

        caller = self.place
        for equation in jaxpr.eqns:
            self.place = source_info_util.summarize(equation.source_info) or caller
            outputs = self.equation(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def equation(self, equation: Any, inputs: Values) -> Values:
        name = equation.primitive.name
        is_open = self.has_layers and any(map(is_symbolic, inputs)) and self.work <= self.most_work
        if is_open and (layer := layers.on_layers(equation, inputs)) is not None:
            self.work += layer[0].size // _FOR_MANY_INPUTS
            return layer
        self.work += sum(value.size for value in inputs if is_symbolic(value))
        if name == "dot_general" and any(map(is_symbolic, inputs)):
            self.work += max(value.size for value in inputs)
        # An empty array holds nothing that could depend on the inputs.
        inputs = [
            np.zeros(value.shape, atom.aval.dtype) if value.size == 0 else value
            for value, atom in zip(inputs, equation.invars, strict=True)
        ]
        result = None
        if self.work > self.most_work:
            self.place += f", beyond the limit of {self.most_work:,} scalar operations,"
        elif any(map(is_symbolic, inputs)) or _is_fickle(equation):
            rules = [_known_map, self.rule] if self.is_large else [self.rule, _known_map]
            result = next((r for rule in rules if (r := rule(equation, inputs)) is not None), None)
        else:
            result = primitives.evaluate(equation, *inputs)
        return self.opaque(equation, name, inputs) if result is None else result

    def opaque(self, equation: Any, name: str, inputs: Values) -> Values:
        atoms = [*equation.invars, *equation.outvars]
        odd = next((f" on {a.aval.dtype} values" for a in atoms if not is_modelled([a])), "")
        message = (
            f"`{name}`{odd} at {self.place} cannot be bounded. {support.advice(name, self.place)}"
        )
        items = [item for value in inputs if is_symbolic(value) for item in value.flat]
        pairs = [(z.real, z.imag) if isinstance(z, Complex) else (z,) for z in items]
        sources = [node for pair in pairs for node in pair]
        node = apply("opaque", *dict.fromkeys(sources), data=(message, object()))
        outputs = [np.empty(out.aval.shape, object) for out in equation.outvars]
        for output, atom in zip(outputs, equation.outvars, strict=True):
            for i in np.ndindex(output.shape):
                parts = [apply("opaque", node, data=(message, object())) for _ in range(2)]
                output[i] = Complex(*parts) if _is_complex(atom) else parts[0]
        return outputs

    def rule(self, equation: Any, inputs: Values) -> Values | None:
        name, params = equation.primitive.name, equation.params
        if (root := implicit.root_of(equation, inputs, self.call)) is not None:
            return [*root, *self.opaque(equation, "while", inputs)[len(root) :]]
        if name in _CALLS or name in _CUSTOM_CALLS:
            body = next(
                params[key] for key in ("jaxpr", "call_jaxpr", "fun_jaxpr") if key in params
            )
            special = library_call(params.get("name"), body, inputs, self.call)
            return self.call(body, inputs) if special is None else [special]
        is_real = is_modelled(equation.outvars) and not any(map(_is_complex, equation.outvars))
        if name == "cond" and is_real:
            if len(returning := [b for b in params["branches"] if not implicit.raises(b)]) == 1:
                return self.call(returning[0], inputs[1:])  # no path goes through the other
            branches = [self.call(branch, inputs[1:]) for branch in params["branches"]]
            cases = list(zip(*branches, strict=True))
            if not all(is_modelled([], case) for case in cases):
                return None
            return [each(elementwise.choose, inputs[0], *case) for case in cases]
        if name == "scan":
            return self.scan(equation, inputs)
        if name == "custom_linear_solve" and is_real:
            return self.linear_solve(params, inputs)
        return primitives.translate(equation, inputs) if any(map(is_symbolic, inputs)) else None

    def scan(self, equation: Any, inputs: Values) -> Values | None:
        body, length = equation.params["jaxpr"], equation.params["length"]
        # JAX versions count the operands differently; in all, a scanned one loses an axis.
        scanned = sum(a.ndim > b.ndim for a, b in zip(inputs, body.in_avals, strict=True))
        outputs = zip(equation.outvars, body.out_avals, strict=True)
        carried = sum(a.aval.ndim == b.ndim for a, b in outputs)
        end = len(inputs) - scanned
        fixed, carry = inputs[: end - carried], inputs[end - carried : end]
        stacked = [np.empty(out.aval.shape, object) for out in equation.outvars[carried:]]
        for i in range(length)[:: -1 if equation.params["reverse"] else 1]:
            results = self.call(body, [*fixed, *carry, *(a[i, ...] for a in inputs[end:])])
            carry = results[:carried]
            if not is_modelled(equation.outvars[carried:], results[carried:]):
                return None
            for stack, result in zip(stacked, results[carried:], strict=True):
                stack[i, ...] = symbolic(result)
        return [*carry, *stacked]

    def linear_solve(self, params: Any, inputs: Values) -> Values | None:
        """Recover the matrix from its products, as the pivoted factors have no closed form."""
        lengths = params["const_lengths"]
        if len(inputs) != sum(lengths) + 1 or not _is_direct(params):
            return None
        right = symbolic(inputs[-1])
        columns = [
            self.call(params["jaxprs"].matvec, [*inputs[: lengths.matvec], symbolic(unit)])[0]
            for unit in np.eye(right.size).reshape(-1, *right.shape)
        ]
        matrix = np.stack([symbolic(column).ravel() for column in columns], axis=1)
        solution = matrices.solve(matrix, right.ravel())
        return None if solution is None else [solution.reshape(right.shape)]


def _known_map(equation: Any, inputs: Values) -> Values | None:
    if equation.primitive.name == "custom_linear_solve" and not _is_direct(equation.params):
        return None
    return (
        linear_maps.applied(equation, inputs) if primitives.has_exact_products(equation) else None
    )


def _is_direct(params: Any) -> bool:
    return bool(_DIRECT_SOLVERS.search(params["jaxprs"].solve.jaxpr.debug_info.func_src_info or ""))


def _is_complex(atom: Any) -> bool:
    return primitives.kind_of(getattr(atom.aval, "dtype", None)) == "c"


def _is_fickle(equation: Any) -> bool:
    """Whether it may answer differently each time, as a callback may. Then it is no constant."""
    if "callback" in equation.primitive.name or equation.primitive.name == "rng_uniform":
        return True
    return any(
        _is_fickle(inner) for jaxpr in jaxprs_in_params(equation.params) for inner in jaxpr.eqns
    )
