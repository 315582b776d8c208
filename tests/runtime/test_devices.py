"""The device path: lowering for CUDA, several devices, and one that is unfit."""

import functools
import json
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import mintime_jax as mt
from mintime_jax.certify import fitness
from mintime_jax.certify.ladder import branch_and_bound
from mintime_jax.feedback.closed_loop import law_of
from mintime_jax.methods.ladder.oracle import block_side
from mintime_jax.runtime import devices, executables
from mintime_jax.runtime.kernel import Kernel, numerics

SOURCE = """\
import mintime_jax as mt
problem = mt.Problem(lambda t, x, u: u * (2 + x), [0], mt.Box(-1, 2), mt.Box(-1, 1), [1])
"""
EXACT = np.log(1.5)


@pytest.mark.usefixtures("general_methods")
def test_kernels_lower_for_cuda(zermelo, monkeypatch):
    calls, original = {}, Kernel.on_device

    def spy(kernel, *args, **static):
        calls[kernel.function.__name__] = functools.partial(kernel.function, **static), args
        return original(kernel, *args, **static)

    monkeypatch.setattr(Kernel, "on_device", spy)
    monkeypatch.setattr(branch_and_bound, "_BEFORE_COMPILING", 0)
    solution = mt.solve(zermelo, gap=0.2)
    assert solution.gap <= 0.2
    solution.simulate([[1.0, -0.01], [-1.0, -0.5]])  # the current presses this one to the bank
    with numerics():
        law_of(solution._model, solution._value)(0.0, zermelo.start[None])
    for name in (
        "_oracle",
        "solve_master",
        "_descend",
        "_integrate",
        "hold",
        "steepest",
        "control",
        "_march",
        "_inputs",
        "_verdicts",
    ):
        function, args = calls[name]
        leaves, structure = jax.tree.flatten(args)

        def flat(*leaves, function=function, structure=structure):
            return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

        with numerics():
            exported = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves)
        module = exported.mlir_module()
        assert not re.search(
            r"callback|infeed|outfeed|stablehlo\.(send|recv)", re.sub(r"#loc.*", "", module)
        ), name
        products = re.findall(r"stablehlo\.dot_general.*", module)
        assert all("HIGHEST" in product for product in products), name
        if name == "_oracle":  # its 131,072 samples neither come from the host nor go to it
            assert products
            assert sum(aval.size for aval in (*exported.in_avals, *exported.out_avals)) < 10_000


def test_blocks_follow_the_devices_memory(monkeypatch):
    class Device:
        def memory_stats(self):
            return {"bytes_limit": memory}

    monkeypatch.setattr(devices, "is_accelerator", lambda: True)
    monkeypatch.setattr(jax, "local_devices", lambda: [Device()])
    sides = []
    for memory in (2**32, 2**36):
        sides.append(block_side(2**40, 32, 7))
        assert 8 * 8 * sides[-1] ** 2 < memory / 16
    assert sides[1] == 4 * sides[0]


def test_several_devices():
    code = (
        SOURCE
        + """\
import json
solutions = [mt.solve(problem), *mt.solve_batch(problem, [0, 0, 0, 0])]
brackets = [[s.lower_bound, s.upper_bound] for s in solutions]
print(json.dumps([solutions[0].environment["device"], brackets]))
"""
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    output = subprocess.run(
        [sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE, check=True
    ).stdout
    device, brackets = json.loads(output)
    assert device.startswith("3 x")
    assert all(0.99 * EXACT <= lower <= EXACT <= upper + 1e-9 for lower, upper in brackets)


@pytest.mark.slow
def test_the_squares_on_several_devices():
    code = "import mintime_jax as mt; s = mt.solve(mt.problems.get('drone'), gap=0.03)"
    code += "; print(s.status, s.history[-1].method)"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment)
    assert output.split() == [b"certified", b"squares"]


def test_an_accelerator_that_fails_its_test_is_left_alone(zermelo, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(devices, "distrust", "")
    monkeypatch.setattr(executables, "folder", executables.folder)
    monkeypatch.setattr(fitness, "errors_of", lambda device: {"sums": 0.1, "exp": 3.0})
    fitness.require_fit_devices.cache_clear()
    assert devices.is_accelerator()
    try:
        with pytest.warns(RuntimeWarning, match=r"\(exp\), so the CPU did the work"):
            solution = mt.solve(zermelo, gap=0.2)
    finally:
        fitness.require_fit_devices.cache_clear()
    assert not devices.is_accelerator()
    assert solution.status is mt.Status.CERTIFIED
    assert "failed the test of its arithmetic" in solution.message
