"""When the feedback is built, and what is kept of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import line

import mintime_jax as mt
from mintime_jax.feedback import controller


def sliding():
    return line(
        lambda t, x, u: [x[1], u[0]], start=[-1, 0], states=mt.Box([-2, -2], [2, 2]), target=[0, 0]
    )


def test_a_bracket_alone_builds_nothing(tmp_path, monkeypatch):
    monkeypatch.delattr(controller, "design")
    solution = mt.solve(line(), checkpoint=tmp_path / "run.npz")
    solution.save(tmp_path / "a.npz", feedback=False)
    assert "built on first use" in str(solution)
    assert mt.load(tmp_path / "a.npz").feedback_time is None
    monkeypatch.undo()
    assert mt.load(tmp_path / "a.npz", line()).feedback_time == pytest.approx(1, abs=0.05)


def test_a_feedback_that_fails_stops_no_saving(tmp_path, monkeypatch):
    def fail(*arguments):
        raise ZeroDivisionError

    monkeypatch.setattr(controller, "design", fail)
    solution = mt.solve(line())
    solution.save(tmp_path / "a.npz")
    assert mt.verify(line(), mt.load(tmp_path / "a.npz")).ok
    with pytest.raises(ZeroDivisionError):
        solution.policy(0, [0])


def test_first_use_under_jit_and_again_after_loading(tmp_path):
    solution, rng = mt.solve(sliding(), gap=0.02), np.random.default_rng(0)
    ts, xs = rng.uniform(0, 9, 50), rng.uniform(-3, 3, (50, 2))
    xs[:3] = [[-1, 0], [-0.1, 0.5], [np.nan, 0]]
    us = jax.jit(jax.vmap(solution.policy))(ts, jnp.array(xs))
    assert us[:2, 0].tolist() == pytest.approx([1, -1], abs=0.05)  # however late it is
    assert np.all(abs(us) <= 1)
    assert "100% of perturbed runs arrive" in str(solution)
    solution.save(tmp_path / "a.npz")
    assert str(mt.load(tmp_path / "a.npz")) == str(solution)
    np.testing.assert_allclose(mt.load(tmp_path / "a.npz", sliding()).policy(ts, xs), us, atol=1e-2)


def test_the_picture_shows_the_runs(solved):
    runs = solved.simulate([[0, -1], [0.3, -0.6], [0.01, -0.99], [5, 0]])
    _, labels = solved.plot(runs=runs).axes[0].get_legend_handles_labels()
    assert {"3 of 4 runs arrive", "1 of 4 runs do not arrive"} <= set(labels)
    with pytest.raises(mt.InputError, match="simulate"):
        solved.plot(runs=runs.xs)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"nearby": 0}, "nearby"),
        ({"nearby": 5, "spread": -1}, "spread"),
        ({"nearby": 5, "starts": [0, -1]}, "not both"),
    ],
)
def test_mistakes(solved, arguments, cause):
    with pytest.raises(mt.InputError, match=cause):
        solved.simulate(**arguments)
