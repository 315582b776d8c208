"""Which variables a function is linear in, and which of the rest act independently.

    outputs = offset + matrix (t, x) + sum over blocks of (g0(axes) + sum_j v_j g_j(axes))

No two blocks share a variable. Each `v_j` is an affine control, scaled so that its interval or its
ball has the radius 1. All of this is exact, and is read off the formula.
"""

import collections
from collections.abc import Sequence

import numpy as np

from ..expression.calculus import derivative, is_affine, substitute, variables
from ..expression.node import ONE, ZERO, Node, apply, constant, ordered, total, variable
from ..runtime.deadline import watched
from .affine import value_of
from .decomposition import Block, Structure
from .system import System

_MOST_JOINED = 3  # axes of a block, if it takes that many to see a constraint whole

Terms = dict[Node, Node]  # the constant factor of each term


def structure_of(system: System, rates: Sequence[Node], limits: Sequence[Node]) -> Structure:
    """Of the outputs `(*rates, *limits)`, where the `limits` must be `<= 0`."""
    size, outputs = 1 + system.size, [*rates, *limits]
    # A periodic state is read after wrapping, so even `x` itself is not linear in it.
    straight = {variable(i): i for i in range(size) if i - 1 not in system.periodic} | {ONE: size}
    affine, rounding = np.zeros((2, len(outputs), size + 1))
    curved: list[Terms] = []
    for row, terms in enumerate(_terms(outputs)):
        for term in terms.keys() & straight.keys():
            place, value = (row, straight[term]), value_of(terms[term])[0]
            affine[place], rounding[place] = value.middle, value.radius
        curved.append({term: factor for term, factor in terms.items() if term not in straight})
    controls = system.controls
    sets = [variables([term]) for terms in curved for term in terms]
    used = set().union(*sets)
    sets += [{size + i for i in tied} for tied in (*controls.balls, controls.listed)]
    parts = components(sets)
    for limit, terms in zip(limits, curved[len(rates) :], strict=True):
        joined = components([*parts, needed := variables([limit])])
        if terms and max(len(part) for part in joined if part & needed) <= _MOST_JOINED:
            parts = joined
    blocks = tuple(_block(system, part, curved, limits) for part in parts if part & used)
    return Structure(affine, rounding, blocks)


def _terms(outputs: Sequence[Node]) -> list[Terms]:
    """Each output as a sum. A constant is a multiple of the term `ONE`."""
    sums: dict[Node, Terms] = {}
    fixed: set[Node] = set()
    nodes = ordered(outputs)
    readers = collections.Counter([*outputs, *(arg for node in nodes for arg in node.args)])
    for node in watched(nodes):
        if node.op != "variable" and fixed.issuperset(node.args):
            fixed.add(node)
            sums[node] = {ONE: node}
        elif node.op == "add":
            a, b = (sums[arg] for arg in node.args)
            sums[node] = a if readers[node.args[0]] == 1 else a.copy()  # a long sum grows in place
            sums[node].update({term: a.get(term, ZERO) + factor for term, factor in b.items()})
        elif node.op == "mul" and fixed.intersection(node.args):
            factor, other = node.args if node.args[0] in fixed else node.args[::-1]
            sums[node] = {term: factor * scale for term, scale in sums[other].items()}
        else:
            sums[node] = {node: ONE}
    return [{term: k for term, k in sums[node].items() if k is not ZERO} for node in outputs]


def components(sets: Sequence[set[int]]) -> list[set[int]]:
    parts: list[set[int]] = []
    for members in filter(None, sets):
        touched = [part for part in parts if part & members]
        parts = [part for part in parts if not part & members] + [members.union(*touched)]
    return sorted(parts, key=min)


def _block(system: System, part: set[int], curved: list[Terms], limits: Sequence[Node]) -> Block:
    sums = [
        total(factor * term for term, factor in terms.items() if variables([term]) <= part)
        for terms in curved
    ]
    outputs = tuple(row for row, node in enumerate(sums) if node is not ZERO)
    groups, formulas = affine_parts(system, [sums[row] for row in outputs], part)
    axes = tuple(sorted(part - {1 + system.size + i for group in groups for i in group}))
    whole = tuple(limit for limit in limits if variables([limit]) <= set(axes))
    return Block(axes, groups, outputs, formulas, whole)


def affine_parts(
    system: System, sums: Sequence[Node], part: set[int]
) -> tuple[tuple[tuple[int, ...], ...], tuple[Node, ...]]:
    """The groups of affine controls among the variables `part`; and each sum's `g0` and `g_j`."""
    size, controls = 1 + system.size, system.controls
    alone = [(i,) for i in controls.continuous if not any(i in ball for ball in controls.balls)]
    radii = {ball: constant(r) for ball, r in zip(controls.balls, controls.radii, strict=True)}
    for (i,) in alone:
        center = constant(controls.center[i])
        radii[i,] = apply("max", center - controls.lower[i], controls.upper[i] - center)
    groups: list[tuple[int, ...]] = []
    for group in radii:
        indices = [size + i for members in (*groups, group) for i in members]
        if part.intersection(size + i for i in group) and is_affine(sums, indices):
            groups.append(group)
    centers = {variable(size + i): constant(controls.center[i]) for g in groups for i in g}
    columns = [sums] + [
        [radii[group] * gain for gain in derivative(sums, size + i)]
        for group in groups
        for i in group
    ]
    formulas = substitute([node for row in zip(*columns, strict=True) for node in row], centers)
    return tuple(groups), tuple(formulas)
