"""Expressions as a program for a small register machine that computes Taylor models.

The program is data. So the machine compiles once, in a time that does not grow with the
expression, and then serves both inequalities, every tolerance and every value function.
"""

import collections
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arithmetic import interval, rules, taylor
from ..arithmetic.backend import Array, loop
from ..arithmetic.interval import Interval
from ..arithmetic.multilinear import Ranges
from ..expression.calculus import inlined, require_expressed, written_out
from ..expression.enclosure import Enclosure
from ..expression.grid import Grid
from ..expression.node import Node, ordered

_ZERO, _ONE = interval.point(np, np.float64(0)), interval.point(np, np.float64(1))


class Tape(NamedTuple):
    instructions: Array  # (operation, result, a, b, c) in each row
    numbers: Array
    length: Array
    outputs: Array  # registers


class Machine(NamedTuple):
    """All that compilation depends on."""

    operations: tuple[Any, ...] = ()
    registers: int = 0
    length: int = 0
    width: int = 0
    grids: tuple[Grid, ...] = ()


class _Term(NamedTuple):
    """`scale * slot + offset`, not yet computed: most constants merge into later operations."""

    slot: int
    scale: Interval = _ONE
    offset: Interval = _ZERO


def _is(number: Interval, value: float) -> bool:
    return bool(number.lower == value == number.upper)


class _Writer:
    def __init__(self, inputs: Sequence[Node], grids: dict[Grid, int]) -> None:
        self.inputs, self.grids = len(inputs), grids
        self.steps: list[tuple[Any, list[int], list[float]]] = []
        self.terms = {node: _Term(i) for i, node in enumerate(inputs)}
        self.fixed: set[Node] = set()  # those that depend on no input
        self.slots: dict[Node, int] = {}

    def emit(self, op: Any, slots: list[int], numbers: Sequence[float] = ()) -> int:
        self.steps.append((op, (slots * 3)[:3], [*numbers, *[0.0] * (6 - len(numbers))]))
        return self.inputs + len(self.steps) - 1

    def linear(self, a: _Term, b: _Term) -> int:
        offset = b.offset if _is(a.offset, 0) else a.offset
        if not (_is(a.offset, 0) or _is(b.offset, 0)):
            offset = interval.add(np, a.offset, b.offset)
        return self.emit("linear", [a.slot, b.slot], [*a.scale[:2], *b.scale[:2], *offset[:2]])

    def slot(self, node: Node) -> int:
        term = self.terms[node]
        if node in self.fixed:  # its term stays a number, for the operations that can absorb one
            if node not in self.slots:
                self.slots[node] = self.linear(term, _Term(0, _ZERO))
            return self.slots[node]
        if not (_is(term.scale, 1) and _is(term.offset, 0)):
            self.terms[node] = _Term(self.linear(term, _Term(0, _ZERO)))
        return self.terms[node].slot

    def scaled(self, node: Node) -> _Term:
        return self.terms[node] if _is(self.terms[node].offset, 0) else _Term(self.slot(node))

    def write(self, node: Node) -> _Term:
        fixed = [arg in self.fixed for arg in node.args]
        if node.op == "variable":
            raise ValueError(f"variable {node.data} is not an input of the tape")
        if all(fixed):
            self.fixed.add(node)
            ends = Enclosure([node])(np.zeros((0, 1)), np.zeros((0, 1)))
            number = Interval(*(end[0, 0] for end in ends))
            return _Term(
                0, _ZERO, interval.point(np, np.float64("nan")) if number.undefined else number
            )
        if node.op in ("add", "mul") and any(fixed):
            known, other = node.args if fixed[0] else node.args[::-1]
            term, value = self.scaled(other), self.terms[known].offset
            if node.op == "add":
                return term._replace(offset=value)
            if _is(value, 0):  # as a scale it would drop the other factor, and its NaN
                return _Term(self.emit("mul", [self.slot(known), self.slot(other)]))
            return term._replace(scale=interval.mul(np, term.scale, value))
        if node.op == "add":
            return _Term(self.linear(*(self.terms[arg] for arg in node.args)))
        if node.op == "mul":
            a, b = map(self.scaled, node.args)
            return _Term(self.emit("mul", [a.slot, b.slot]), interval.mul(np, a.scale, b.scale))
        slots = [self.slot(arg) for arg in node.args]
        if node.op == "lookup":
            return _Term(
                self.emit(("lookup", self.grids.setdefault(node.data, len(self.grids))), slots)
            )
        slots = [*slots[1:], slots[0]] if node.op == "select" else slots
        return _Term(self.emit(node.op, slots, [node.data] if node.op == "power" else []))


def assemble(
    outputs: Sequence[Node], inputs: Sequence[Node], earlier: Machine
) -> tuple[Machine, list[Ranges], Tape]:
    """The tape, and a machine that runs it: `earlier`, enlarged only as far as needed."""
    require_expressed(outputs := written_out(inlined(outputs)))
    writer = _Writer(inputs, {grid: i for i, grid in enumerate(earlier.grids)})
    with np.errstate(all="ignore"):
        for node in ordered(outputs):
            if node not in writer.terms:
                writer.terms[node] = writer.write(node)
        slots = [writer.slot(node) for node in outputs]
    operations = tuple(
        sorted({step[0] for step in writer.steps} | set(earlier.operations), key=str)
    )
    length = max(2 ** len(writer.steps).bit_length(), 256, earlier.length)
    width = max(8 * (len(outputs) // 8 + 1), earlier.width)
    tape = _allocate(writer.steps, slots, len(inputs), operations, length, width)
    registers = max(len(inputs), int(tape.instructions[:, 1].max()) + 1, earlier.registers)
    machine = Machine(operations, 4 * -(-registers // 4), length, width, tuple(writer.grids))
    return machine, [grid.ranges for grid in writer.grids], tape


def _allocate(
    steps: list[Any], outputs: list[int], inputs: int, operations: Any, length: int, width: int
) -> Tape:
    """Reuse a register after its last reader, so that the working set stays in the cache."""
    readers = collections.Counter([slot for step in steps for slot in set(step[1])] + outputs)
    home, free, count = list(range(inputs)), [i for i in range(inputs) if not readers[i]], inputs
    instructions, numbers = np.zeros((length, 5), np.int32), np.zeros((length, 6))
    for i, (op, slots, values) in enumerate(steps):
        readers.subtract(set(slots))
        free += [home[slot] for slot in set(slots) if not readers[slot]]
        if not free:
            free, count = [count], count + 1
        home.append(free.pop())
        instructions[i] = operations.index(op), home[-1], *(home[slot] for slot in slots)
        numbers[i] = values
    registers = np.pad([home[slot] for slot in outputs], (0, width - len(outputs)))
    return Tape(instructions, numbers, np.array(len(steps)), registers)


def run(
    xp: Any, machine: Machine, tables: list[Ranges], tape: Tape, inputs: Array, dimension: int
) -> Array:
    """All registers after the last instruction. `inputs` are packed models."""
    registers = xp.pad(inputs, [(0, machine.registers - len(inputs)), (0, 0), (0, 0)])

    def recipe(op: Any, numbers: Array, *operands: Array) -> taylor.Recipe:
        a, b, c = (taylor.unpack(rows, dimension) for rows in operands)
        return rules.recipe(xp, op, numbers, a, b, c, tables)

    def as_rows(op: Any, *args: Array) -> Array:
        return jnp.stack(
            jnp.broadcast_arrays(inputs[0, 0], *jax.tree.leaves(recipe(op, *args)))[1:]
        )

    def execute(i: Array, registers: Array) -> Array:
        op, result, *sources = tape.instructions[i]
        operands = [registers[source] for source in sources]
        if xp is np:
            chosen = recipe(machine.operations[op], tape.numbers[i], *operands)
        else:
            branches = [functools.partial(as_rows, op) for op in machine.operations]
            rows = jax.lax.switch(op, branches, tape.numbers[i], *operands)
            chosen = jax.tree.unflatten(jax.tree.structure(taylor.Recipe(_ZERO)), rows)
            chosen = chosen._replace(
                range=chosen.range._replace(undefined=chosen.range.undefined > 0)
            )
        model = taylor.combine(xp, chosen, *(taylor.unpack(rows, dimension) for rows in operands))
        if xp is not np:
            return jax.lax.dynamic_update_index_in_dim(registers, taylor.pack(xp, model), result, 0)
        registers[result] = taylor.pack(xp, model)
        return registers

    return loop(xp, 0, tape.length, execute, registers)
