"""A box that is guessed counts only for as long as no path can leave it."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from numpy import inf

import mintime_jax as mt
from benchmarks.unboxed import unboxed
from mintime_jax.certify.certificate import prove_again
from mintime_jax.certify.guessed_box import Face, GuessedBoxCertificate, boxed, corners
from mintime_jax.certify.memory import Memory
from mintime_jax.errors import UnsupportedError
from mintime_jax.loop.options import Options
from mintime_jax.model.build import build_model
from mintime_jax.runtime.clock import Clock
from mintime_jax.solver.run import make_task, run
from mintime_jax.witness.boxes import TheGuessedBox
from mintime_jax.witness.paths import random_path

pytestmark = pytest.mark.usefixtures("float64")

FACES = Face(0, 1, -0.6), Face(1, 1, 0.3)


def fast_lane(**fields):
    """The best path takes 1.19, as y rises to that. Below y = 0.3 it takes 1.825."""
    problem = mt.Problem(
        lambda t, x, u: [1 + 3 * x[1], u[0]],
        [0, 0],
        mt.Box([-inf, -inf], inf),
        mt.Box(-1, 1),
        mt.Box([10 / 3, -inf], inf),
    )
    return dataclasses.replace(problem, **fields)


def proved(certificate, problem=None):
    memory = Memory(build_model(problem or fast_lane()))
    return prove_again(memory, certificate, "taylor", Clock.endless())[0]


def parts(faces, horizon):
    memories = boxed(Memory(build_model(fast_lane())), faces, horizon)
    tasks = (make_task(own.model, Options(gap=1e-3), Clock.start(30)) for own in memories)
    return tuple(run(task).solution._certificate for task in tasks)


def test_the_soonest_way_out_limits_the_bound():
    inner = parts(FACES, 2.0)
    assert [own.lower_bound for own in inner] == pytest.approx([0.6, 0.3, 1.825], rel=2e-3)
    honest = GuessedBoxCertificate(0.299, 2.0, FACES, inner)
    assert proved(honest) == 0.299
    assert proved(honest._replace(lower_bound=0.5)) == 0
    # Within the box it is slower than in truth.
    assert proved(honest._replace(lower_bound=1.5, inner=inner[-1:])) == 0
    assert proved(honest._replace(lower_bound=1.5, inner=inner[-1:] * 3)) == 0
    assert proved(honest._replace(lower_bound=0.5, inner=(inner[0], inner[0], inner[2]))) == 0


@pytest.mark.parametrize(
    "faces",
    [
        [Face(1, 1, -0.1)],
        [Face(0, 2, 1.0)],
        [Face(2, 1, 1.0)],
        [Face(1, 1, np.nan)],
        [*FACES, Face(1, 1, 9.0)],
    ],
)
def test_faces_must_cut_the_box_and_keep_the_start(faces):
    with pytest.raises(UnsupportedError):
        corners(build_model(fast_lane()), tuple(faces))


def test_it_does_not_speak_of_a_cost():
    memory = Memory(build_model(fast_lane(running_cost=lambda t, x, u: 1 + u[0] ** 2)))
    with pytest.raises(UnsupportedError):
        boxed(memory, FACES, 1.0)


def test_the_witness_sees_a_path_that_leaves_too_soon():
    model, rng = build_model(fast_lane()), np.random.default_rng(0)
    paths = [random_path(model, 2.0, rng).path for _ in range(6)]
    for until, is_true in ((0.3, True), (1.5, False)):
        assert all(map(TheGuessedBox(model, corners(model, FACES), until).holds, paths)) == is_true


def test_a_cart_pole_needs_no_box(tmp_path):
    """Intervals on its pole's speed blow up at two thirds of its time."""
    problem = unboxed("cart-pole")
    solution = mt.solve(problem, gap=0.22, methods=["collocation", "blocks", "tube"])
    assert solution.status == "certified"
    solution.save(tmp_path / "free", feedback=False)
    loaded = mt.load(tmp_path / "free")
    assert isinstance(loaded._certificate, GuessedBoxCertificate)
    assert mt.verify(problem, loaded).ok
    stronger = dataclasses.replace(problem, dynamics=lambda t, x, u: problem.dynamics(t, x, 2 * u))
    assert mt.verify(stronger, loaded).lower_bound == 0


def test_a_stored_proof_verifies():
    stored = mt.load(Path(__file__).parents[1] / "data/version-4-guessed_box.npz")
    assert mt.verify(unboxed("cart-pole"), stored).lower_bound == stored.lower_bound > 0
