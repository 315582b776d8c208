"""The accelerator's code path. On a machine with a card these tests use it."""

import functools
import json
import os
import re
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import lowered_for_cuda
from reference import line

import mintime_jax as mt
from benchmarks.known import BEST
from benchmarks.traffic import counting
from mintime_jax.certify.ladder import branch_and_bound
from mintime_jax.command.cli import main
from mintime_jax.methods.ladder import master
from mintime_jax.methods.ladder.oracle import block_side, default_samples
from mintime_jax.runtime import devices, kernel
from mintime_jax.runtime.kernel import Kernel

SOURCE = """\
import mintime_jax as mt
problem = mt.Problem(lambda t, x, u: u * (2 + x), [0], mt.Box(-1, 2), mt.Box(-1, 1), [1])
"""
EXACT = np.log(1.5)


def python(code, **environment):
    words = [sys.executable, "-c", code]
    return json.loads(subprocess.check_output(words, env=os.environ | environment).splitlines()[-1])


@pytest.mark.usefixtures("accelerator", "general_methods")
def test_only_large_kernels_go_to_the_card_and_they_lower_for_cuda(zermelo, monkeypatch):
    calls, on_the_host, original = {}, set(), Kernel.on_device

    def spy(kernel, *args, **static):
        if kernel.device is None:
            on_the_host.add(kernel.function.__name__)
        else:
            calls[kernel.function.__name__] = functools.partial(kernel.function, **static), args
        return original(kernel, *args, **static)

    monkeypatch.setattr(Kernel, "on_device", spy)
    solution = mt.solve(zermelo, gap=1e-3, samples=2**17, screening="float32")
    assert solution.status is mt.Status.CERTIFIED
    assert "MINTIME_ACCELERATOR=1" in solution.environment["device"]
    assert {"hold", "_integrate", "_master"} <= on_the_host
    assert set(calls) - {"<lambda>"} == {"_oracle"}  # and the test of the card, if this is first
    exported = lowered_for_cuda(*calls["_oracle"])
    assert re.search(r"stablehlo\.dot_general.*f32", exported.mlir_module())
    # Its 131,072 samples neither come from the host nor go to it.
    assert sum(aval.size for aval in (*exported.in_avals, *exported.out_avals)) < 10_000
    monkeypatch.setenv(devices.FORCED, "0")
    assert mt.verify(zermelo, solution)


def test_the_policy_lowers_for_a_users_card(solved):
    assert lowered_for_cuda(solved.policy, (0.0, np.array([0.0, -1.0]))).out_avals[0].shape == (2,)


@pytest.mark.usefixtures("accelerator", "general_methods")
def test_a_batch_keeps_its_small_calls_off_the_card():
    starts = [0.0, 0.5, -0.5, 0.25]
    with counting() as counts:
        solutions = mt.solve_batch(line(), starts)
    assert 0 == counts["_oracle"] == counts["_master"] == counts["hold"]
    for start, solution in zip(starts, solutions, strict=True):
        assert (
            0.99 * (1 - start) <= solution.lower_bound <= 1 - start <= solution.upper_bound + 1e-9
        )


@pytest.mark.usefixtures("float64")
def test_the_master_problem_adds_in_a_fixed_order():
    blocks, used = np.ones((3, 4, 5)), np.ones((3, 5), bool)
    rows = master.Rows(blocks, np.array([0, 2, 2]), 0.0 * used, np.ones(6), 1.0 * used, used)
    arguments = np.eye(6), np.ones(6), rows, np.zeros(6), np.float64(0.1)
    module = lowered_for_cuda(master._master.function, arguments).mlir_module()
    assert "cusolver" in module
    assert "unique_indices = false" not in module
    assert (
        kernel.compiler_options(types.SimpleNamespace(platform="gpu"))["xla_gpu_autotune_level"]
        == 0
    )


def test_sizes_follow_the_cards_memory(monkeypatch):
    def card(memory):
        return types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": memory})

    monkeypatch.setenv(devices.FORCED, "1")
    sides, samples = [], []
    for memory in (2**32, 2**36):
        monkeypatch.setattr(devices, "own", lambda memory=memory: [card(memory)])
        sides.append(block_side(2**40, 7, card(memory)))
        samples.append(default_samples(6, has_pieces=False))
        assert 8 * 8 * sides[-1] ** 2 < memory / 16
    assert sides[1] == 4 * sides[0]
    assert samples == [2**21, 2**24]
    assert default_samples(2, has_pieces=False) == 2**15  # too few for a card to gain


def test_the_users_arrays_are_brought_to_the_host():
    gain = jnp.array([1.0, 2.0])
    solution = mt.solve(line(lambda t, x, u: u * gain.sum() / gain[1]))
    assert solution.upper_bound == pytest.approx(1 / 1.5)
    constants = solution._model.original.constants
    assert constants and not any(isinstance(constant, jax.Array) for constant in constants)


def test_several_cards_each_get_their_part():
    """The first CPU device is the host, and the other two stand in for cards."""
    code = f"""{SOURCE}
import collections, json, jax
from mintime_jax.methods.track.strategy import Track
from mintime_jax.runtime.kernel import Kernel
Track.applies = lambda *_: False
places, original = collections.defaultdict(set), Kernel.on_device
def spy(kernel, *args, **static):
    result = original(kernel, *args, **static)
    for leaf in jax.tree.leaves(result):
        places[kernel.function.__name__] |= {{device.id for device in leaf.devices()}}
    if kernel.function.__name__ == "_oracle":
        places["streams"].add(len(args[1].shifts))
    return result
Kernel.on_device = spy
solutions = [mt.solve(problem, samples=2**17)]
found = {{name: sorted(ids) for name, ids in places.items()}}
places.clear()
solutions += mt.solve_batch(problem, [0] * 5, samples=2**17)
brackets = [[s.lower_bound, s.upper_bound] for s in solutions]
print(json.dumps([solutions[0].environment["device"], brackets, found, sorted(places["_oracle"])]))
"""
    settings = {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu", devices.FORCED: "1"}
    device, brackets, places, in_a_batch = python(code, **settings)
    assert device.startswith("2 x")
    assert all(0.99 * EXACT <= lower <= EXACT <= upper + 1e-9 for lower, upper in brackets)
    assert (places["hold"], places["_master"], places["_oracle"]) == ([0], [0], [1, 2])
    assert (places["streams"], in_a_batch) == ([16], [1, 2])


def test_a_round_of_splines_on_four_cards_proves_what_it_does_on_one():
    code = """
import json, numpy as np, mintime_jax as mt
from mintime_jax.certify.memory import Memory
from mintime_jax.certify.splines.proof import Scope, at_the_start
from mintime_jax.methods.splines import fit, rounds, size
from mintime_jax.model.build import build_model
from mintime_jax.runtime import cards, clock, kernel
every, program_of, found = cards.Cards.for_large_kernels(), fit.program_of, []
def spy(*arguments):
    program = program_of(*arguments)
    rows = program.groups[0].entries
    found.append(len(rows) // len(rows.addressable_shards[0].data))
    return program
fit.program_of, size.Size.step = spy, 0.01
size.Size.seconds = property(lambda own: own.pieces / 3000)
with kernel.as_a_guest():
    model = build_model(mt.problems.get("double-integrator"))
    legs = rounds.legs_along(model, None, np.random.default_rng(0))
    for size.Size.cards in (cards.Cards(every.members[:1]), every):
        first = rounds.Rounds(Memory(model), (1, 2), Scope(4.0), legs, 4.0)
        layer = first.after(1.0, 1e-3, 1e-3, clock.Clock.endless()).layers[0]
        found.append(at_the_start(model, layer, 4.0))
print(json.dumps(found))
"""
    settings = {"JAX_NUM_CPU_DEVICES": "6", "JAX_PLATFORMS": "cpu", devices.FORCED: "1"}
    one, alone, four, together = python(code, **settings)
    assert (one, four) == (1, 4)
    assert 0.7 * BEST["double-integrator"] < together <= BEST["double-integrator"]
    assert together == pytest.approx(alone, rel=1e-4)


@pytest.mark.slow
def test_a_batch_on_several_cpu_devices():
    code = f"{SOURCE}print([s.lower_bound for s in mt.solve_batch(problem, [0] * 4, degree=3)])"
    bounds = python(code, JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu")
    assert all(0.99 * EXACT <= lower <= EXACT for lower in bounds)


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize(
    ("name", "options", "kernel"),
    [
        ("zermelo", {"gap": 1e-3, "samples": 2**20}, "_oracle"),
        ("regatta", {"gap": 1e-3, "samples": 2**20}, "_oracle"),
        (
            "brockett6",
            {"gap": 1e-3, "samples": 2**19, "methods": ["collocation", "ladder"]},
            "_search",
        ),
        ("drone", {"gap": 0.03}, "_whole_step"),
    ],
)
def test_the_gallery(name, options, kernel, monkeypatch):
    monkeypatch.setattr(branch_and_bound, "_BEFORE_COMPILING", 0)
    with counting() as counts:
        solution = mt.solve(problem := mt.problems.get(name), **options)
    assert solution.status is mt.Status.CERTIFIED
    assert 0 < counts[kernel] <= counts["calls"] <= 500
    monkeypatch.setenv(devices.FORCED, "0")
    assert mt.verify(problem, solution)


def test_the_command_leaves_a_card_that_fails_its_test_alone(tmp_path):
    """The test's own kernel has been stored by then."""
    (path := tmp_path / "line.py").write_text(SOURCE)
    code = f"""\
import json
from mintime_jax.arithmetic import fitness
from mintime_jax.command.cli import main
from mintime_jax.runtime.kernel import Kernel
errors_of, on_device, on_the_card = fitness.errors_of, Kernel.on_device, []
fitness.errors_of = lambda device: errors_of(device) | {{"exp": 3.0}}
def spy(kernel, *args, **static):
    on_the_card.extend([kernel.function.__name__] * (kernel.device is not None))
    return on_device(kernel, *args, **static)
Kernel.on_device = spy
words = ["solve", {str(path)!r}, "--degree=3", "--samples=131072", "--no-feedback"]
print(json.dumps([main([*words, "--out", {str(tmp_path / "a.npz")!r}]), on_the_card]))
"""
    settings = {devices.FORCED: "1", "XDG_CACHE_HOME": str(tmp_path)}
    assert python(code, **settings) == [0, ["<lambda>"]]
    solution = mt.load(tmp_path / "a.npz")
    assert 0.99 * EXACT <= solution.lower_bound <= EXACT
    assert "(exp), so the CPU did the work" in solution.message
    assert list(tmp_path.glob("mintime_jax/*.kernel"))


def test_the_command_takes_no_more_of_a_card_than_it_needs(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE")
    code = """\
import json, os, jax
from mintime_jax.command.cli import main
main(["list"])
has_started = jax._src.xla_bridge.backends_are_initialized()
preallocates = os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]
print(json.dumps([has_started, preallocates, jax.config.jax_platforms]))
"""
    assert python(code, JAX_PLATFORMS="cuda") == [False, "false", "cuda,cpu"]


def test_the_setting_is_shown_and_checked(monkeypatch, capfd):
    monkeypatch.setenv(devices.FORCED, "1")
    assert main(["devices"]) == 0
    assert "MINTIME_ACCELERATOR=1 is set" in capfd.readouterr().out
    monkeypatch.setenv(devices.FORCED, "gpu")
    assert main(["devices"]) == 2
    assert "Set it to 1 or 0" in capfd.readouterr().err
