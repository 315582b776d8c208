"""The equation behind a call of `lax.custom_root`, or of one of Optimistix's solvers.

A jaxpr holds only the solver's loop. The residual is found among what the call's derivative rule
has kept. If a library keeps it elsewhere, the loop stays without a formula.
"""

import contextlib
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..runtime.kernel import library
from . import roots
from .arrays import symbolic
from .primitives import Values, kind_of

Call = Callable[[Any, Values], Values]


def root_of(equation: Any, inputs: Values, call: Call) -> Values | None:
    """The first outputs of the call, which are its root."""
    if type(equation.params.get("_prim")).__name__ == "CustomRoot":
        return _solved(*_of_primitive(equation, inputs), call)
    for rule in _held(equation.params.get("jvp_jaxpr_fun")):
        names = {getattr(own, "__name__", "") for own in _held(getattr(rule, "f", None), 1)}
        for name in names & _READERS.keys():
            with contextlib.suppress(AttributeError, StopIteration, TypeError, ValueError):
                residual, known = _READERS[name]([*_held(rule.transforms)], equation, inputs)
                return _solved(residual, known, call)
    return None


def raises(branch: Any) -> bool:
    """Whether it is the one in which Equinox's `error_if` ends the program."""
    callbacks = (step.params.get("callback") for step in branch.jaxpr.eqns)
    functions = (getattr(callback, "callback_func", None) for callback in callbacks)
    homes = {(getattr(f, "__module__", ""), getattr(f, "__name__", "")) for f in functions}
    return ("equinox._errors", "raises") in homes


def _solved(residual: Any, known: Values, call: Call) -> Values | None:
    """`residual` is a jaxpr of what is `known`, and then of the unknowns."""
    avals = residual.in_avals[len(known) :]
    if any(kind_of(aval.dtype) != "f" for aval in avals):
        return None
    sizes = [math.prod(aval.shape) for aval in avals]

    def shaped(flat: list[Any]) -> list[np.ndarray]:
        parts = np.split(np.array(flat, object), np.cumsum(sizes)[:-1])
        return [part.reshape(aval.shape) for part, aval in zip(parts, avals, strict=True)]

    unknowns = roots.unknowns(sum(sizes))
    rows = [
        row for own in call(residual, [*known, *shaped(unknowns)]) for row in symbolic(own).flat
    ]
    return shaped(found) if (found := roots.solution(rows, unknowns)) else None


def _of_primitive(equation: Any, inputs: Values) -> tuple[Any, Values]:
    """Newer versions of JAX make the call a primitive, which holds the residual itself."""
    stated = equation.params["_prim"]
    shapes = [atom.aval for atom in equation.invars]
    guess: Any = jax.tree.structure(stated.in_tree.unflatten(shapes)[1])

    def residual(leaves: list[Any], root: list[Any]) -> Any:
        return stated.f(stated.in_tree.unflatten(leaves)[2], guess.unflatten(root))

    unknowns = [atom.aval for atom in equation.outvars[: guess.num_leaves]]
    return jax.make_jaxpr(residual)(shapes, unknowns), inputs


def _of_jax(held: list[Any], equation: Any, inputs: Values) -> tuple[Any, Values]:
    lengths, jaxprs = (own for own in held if type(own).__name__ == "_RootTuple")
    first = len(inputs) - len(jaxprs.f.out_avals) - sum(lengths)
    return jaxprs.f, inputs[first : first + lengths.f]


def _of_optimistix(held: list[Any], equation: Any, inputs: Values) -> tuple[Any, Values]:
    tree = next(own for own in held if hasattr(own, "num_leaves"))
    fixed = next(own.val for own in held if _is_a_wrapper(own))
    given = slice(len(inputs) - tree.num_leaves, None)

    def problem(leaves: list[Any]) -> Any:
        return library("equinox").combine(tree.unflatten(leaves)[0], fixed)[0]

    def residual(leaves: list[Any], root: list[Any]) -> Any:
        _, rewritten, stated, *_ = problem(leaves)
        return rewritten(jax.tree.unflatten(jax.tree.structure(stated[2]), root), None, stated)

    shapes = [atom.aval for atom in equation.invars[given]]
    count = len(jax.tree.leaves(problem(shapes)[2][2]))
    unknowns = [atom.aval for atom in equation.outvars[:count]]
    return jax.make_jaxpr(residual)(shapes, unknowns), inputs[given]


_READERS = {"_root_jvp": _of_jax, "_implicit_impl_jvp": _of_optimistix}


def _is_a_wrapper(thing: Any) -> bool:
    """Of a static argument."""
    return type(thing).__module__ == "jax._src.util" and hasattr(thing, "val")


def _held(thing: Any, depth: int = 24) -> Iterator[Any]:
    """Itself, and what JAX's wrappers and closures keep alive through it."""
    yield thing
    inner: Any = ()
    if inspect.isfunction(thing):
        inner = inspect.getclosurevars(thing).nonlocals.values()
    elif type(thing) is tuple:
        inner = thing
    elif hasattr(thing, "transforms"):
        inner = [thing.f]
    elif _is_a_wrapper(thing):
        inner = [thing.val]
    for own in inner if depth else ():
        yield from _held(own, depth - 1)
