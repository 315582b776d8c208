"""`solve_region`, against closed forms; its feedback, its file and its command."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import inf, pi

import mintime_jax as mt
from mintime_jax.command.cli import main

BOX = mt.Box([-1, -1], 1)


def cart(gain=1.0):
    return mt.Problem(
        lambda t, x, u: [x[1], gain * u[0]],
        [-1, 0],
        mt.Box([-inf, -inf], inf),
        mt.Box(-1, 1),
        [0, 0],
    )


def least_time(states):
    x, v = np.asarray(states, float).T
    side = np.where(x + v * abs(v) / 2 > 0, 1, -1)
    return side * v + 2 * np.sqrt(np.maximum(side * x + v * v / 2, 0))


def walker(dynamics=lambda t, x, u: u, controls=None, **fields):
    return mt.Problem(dynamics, [0], mt.Box(-4, 4), controls or mt.Box(-1, 1), [2], **fields)


@pytest.fixture(scope="module")
def region():
    return mt.solve_region(cart(), BOX, gap=0.05)


@pytest.mark.parametrize("is_double", [False, True])
def test_the_bound_never_exceeds_the_closed_form_and_is_close_in_the_region(region, is_double):
    rng = np.random.default_rng(0)
    states = (
        rng.uniform(-1, 1, (100_000, 2)) * rng.choice([1e-4, 0.03, 1, 4, 50], (100_000, 1))
    ).astype(np.float32)
    with jax.enable_x64(is_double):
        bounds = np.array(jax.jit(region.lower_bound)(states))
    assert np.all((bounds >= 0) & (bounds <= least_time(states)))
    inside = rng.uniform(-1, 1, (1000, 2))
    assert np.median(1 - region.lower_bound(inside) / least_time(inside)) < 0.05
    assert 0 < region.gap <= 0.05


def test_it_is_a_jax_function(region):
    assert region.lower_bound([np.nan, 0]) == region.lower_bound([inf, 0]) == 0
    assert jax.grad(region.lower_bound)(jnp.array([0.8, 0.0]))[0] == pytest.approx(
        0.8**-0.5, rel=0.1
    )
    assert jax.jit(jax.vmap(region.policy))(jnp.zeros(2), jnp.array([[0.5, 0], [-0.5, 0]]))[
        :, 0
    ] == pytest.approx([-1, 1], abs=1e-2)


def test_the_feedback_arrives_from_all_of_it(region):
    starts = np.random.default_rng(1).uniform(-1, 1, (20, 2))
    runs = region.simulate(starts)
    assert np.all(runs.arrival_times < 1.25 * least_time(starts))
    assert len(region.plot(runs=runs, times=[1, 2]).axes) == 2


def test_a_file_is_proved_again_but_not_for_a_stronger_motor(region, tmp_path):
    region.save(path := tmp_path / "region.npz")
    loaded = mt.load(path)
    assert loaded.lower_bound([0.5, 0.5]) == region.lower_bound([0.5, 0.5]) > 0
    assert mt.verify(cart(), loaded).ok
    assert not mt.verify(cart(1.02), loaded).ok
    assert not mt.verify(walker(), loaded).ok
    with pytest.raises(mt.InputError, match="needs the dynamics"):
        loaded.policy(0, [0, 1])
    with pytest.raises(mt.InputError, match="other numbers of states"):
        mt.load(path, walker())
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {"proof_spline_0": arrays["proof_spline_0"][1:]})
    with pytest.raises(mt.InputError, match="damaged"):
        mt.load(path)


@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        (lambda: walker(lambda t, x, u: (1 + t) * u), lambda x: np.sqrt(1 + 2 * (2 - x)) - 1),
        (
            lambda: walker(controls=mt.Box(-3, 3), running_cost=lambda t, x, u: 1 + u @ u),
            lambda x: 4 - 2 * x,
        ),
        (lambda: walker(via=[mt.Box(-2, -2)]), lambda x: 6 + x),
    ],
    ids=["the time", "a cost", "a phase"],
)
def test_other_kinds_of_problem(problem, exact):
    found, xs = mt.solve_region(problem(), mt.Box(-1, 1), gap=0.03), np.linspace(-1, 1, 21)
    ratios = found.lower_bound(xs[:, None]) / exact(xs)
    assert np.all((ratios > 0.9) & (ratios <= 1))
    if problem().via:
        with pytest.raises(mt.InputError, match="no feedback with `via`"):
            found.simulate()
    else:
        assert found.simulate([[-1], [1]]).share == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dubins", "quadrotor"])
def test_a_planner_takes_over_from_the_descent(name):
    half = np.array([1, 1, pi] if name == "dubins" else [1, 1, 1, 1, 0.3])
    found = mt.solve_region(mt.problems.get(name), mt.Box(-half, half), gap=0.06)
    assert found.gap <= 0.06 and found.simulate().share > 0.9
    assert ("leaves out z, z speed" in found.message) == (name == "quadrotor")
    assert len(found.plot().axes) == 5


@pytest.mark.parametrize(
    ("problem", "box", "options", "message"),
    [
        (cart(), [0, 1], {}, "must be a Box of the 2 states"),
        (cart(), mt.Box([0, 0], inf), {}, "must be finite"),
        (cart(), BOX, {"degree": 3}, "takes no `degree`"),
        (walker(), mt.Box(5, 6), {}, "outside `states`"),
        (walker(obstacles=[mt.Box(-3, -1)]), mt.Box(-2.5, -2), {}, "within the obstacles"),
        (dataclasses.replace(cart(), controls=mt.Box(-inf, inf)), BOX, {}, "finite `controls`"),
    ],
)
def test_bad_arguments(problem, box, options, message):
    with pytest.raises(mt.InputError, match=message):
        mt.solve_region(problem, box, **options)


def test_without_time_it_claims_nothing():
    found = mt.solve_region(cart(), BOX, should_stop=lambda: True)
    assert found.lower_bound([1, 1]) == 0 and found.gap == 1 and "Nothing was proved" in str(found)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = "region double-integrator --lower -1,-1 --upper 1,1 --gap 5% --out r.npz --plot --json"
    assert main([*words.split(), "--no-cache"]) == 0
    assert json.loads(capsys.readouterr().out)["gap"] <= 0.05
    assert (tmp_path / "double-integrator.png").exists()
    assert (
        main(["verify", "double-integrator", "r.npz"])
        == main(["plot", "r.npz", "--time", "1"])
        == 0
    )
