"""The device path: lowering for CUDA, several devices, and several processes on loopback."""

import functools
import json
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import mintime_jax as mt
from mintime_jax.certify.ladder import branch_and_bound
from mintime_jax.feedback.closed_loop import law_of
from mintime_jax.methods.ladder.oracle import block_side
from mintime_jax.runtime import devices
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


@pytest.fixture
def cluster(tmp_path):
    """Starts two processes that find each other on loopback, each in a folder of its own."""
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("the CPU collectives bind to the host name, which is not loopback here")
    processes = []
    (tmp_path / "line.py").write_text(SOURCE)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def start(*words):
        for index in range(2):
            (tmp_path / str(index)).mkdir()
            environment = os.environ | {"JAX_COORDINATOR_ADDRESS": address, "JAX_PLATFORMS": "cpu"}
            environment |= {"MINTIME_PROCESSES": "2", "MINTIME_PROCESS_ID": str(index)}
            options = {"cwd": tmp_path / str(index), "env": environment, "stdout": subprocess.PIPE}
            processes.append(subprocess.Popen([sys.executable, *words], **options))
        return processes

    yield start
    for process in processes:
        process.kill()
        process.communicate()


SOLVE = ["-m", "mintime_jax", "solve", "../line.py", "--distributed", "--json"]


def test_two_processes_and_only_the_first_writes(cluster, tmp_path):
    first, second = cluster(*SOLVE, "--out", "result.npz")
    assert (first.wait(300), second.wait(60)) == (0, 0)
    assert 0.99 * EXACT <= json.loads(first.stdout.read())["lower_bound"] <= EXACT
    assert second.stdout.read() == b""
    assert "2 process" in mt.load(tmp_path / "0" / "result.npz").environment["device"]
    assert not list((tmp_path / "1").iterdir())


@pytest.mark.slow
def test_one_process_dies(cluster, tmp_path):
    path = tmp_path / "run.npz"
    first, second = cluster(*SOLVE, "--gap", "0", "--checkpoint", str(path))
    while not path.exists():
        assert first.poll() is None
        time.sleep(0.05)
    second.kill()
    assert first.wait(120) != 0
    assert mt.load(path).upper_bound == pytest.approx(EXACT)


@pytest.mark.slow
def test_batch_over_two_processes(cluster):
    code = "from mintime_jax.runtime.process import join_cluster; join_cluster()\n" + SOURCE
    code += "print([s.upper_bound for s in mt.solve_batch(problem, [0, 0.5, -0.5])])"
    for process in cluster("-c", code):
        assert process.wait(300) == 0
        times = json.loads(process.stdout.read().splitlines()[-1])
        assert times == pytest.approx(np.log(3 / np.array([2, 2.5, 1.5])))


@pytest.mark.slow
def test_processes_that_hold_different_claims_prove_nothing(cluster):
    """Each would judge half of the boxes, of its own problem."""
    code = "from mintime_jax.runtime.process import join_cluster; join_cluster()\n" + SOURCE
    code += """\
import dataclasses, sys, jax
solution = mt.load(sys.argv[1])
other = dataclasses.replace(problem, dynamics=lambda t, x, u: u * (1.9 + x))
print(mt.verify(problem, solution).message)
print(mt.verify([problem, other][jax.process_index()], solution).message)
"""
    stored = Path(__file__).parents[1] / "data" / "version-1-features.npz"
    for process in cluster("-c", code, str(stored)):
        assert process.wait(300) == 0
        same, different = process.stdout.read().decode().splitlines()[-2:]
        assert same == "The bracket holds."
        assert "hold different claims" in different
