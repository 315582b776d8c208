import numpy as np
import pytest
import qpax

import mintime_jax as mt
from mintime_jax.methods.ladder import cutting_plane, master
from mintime_jax.methods.ladder.master import Rows, solve_master


@pytest.mark.parametrize(
    ("blocks", "width", "symmetry"), [(1, 12, 2**19), (1, 12, 0), (5, 4, 2**19), (2, 9, 0)]
)
def test_agrees_with_qpax_on_the_dense_matrix(blocks, width, symmetry, float64, monkeypatch):
    monkeypatch.setattr(master, "_WORTH_SYMMETRY", symmetry)
    rng, size, length = np.random.default_rng(0), 12, 100 // blocks
    shape, offsets = (blocks, length), 2 * np.arange(blocks)
    bounds = rng.uniform(0.1, 1, shape)
    rows = Rows(
        rng.normal(size=(blocks, width, length)),
        offsets,
        rng.normal(size=shape),
        rng.normal(size=size),
        bounds,
        bounds > 0,
    )
    dense = rows.anchors[..., None] * rows.anchor
    for block, offset, local in zip(dense, offsets, rows.blocks, strict=True):
        block[:, offset : offset + width] += local.T
    dense, hessian, gradient = dense.reshape(-1, size), 0.1 * np.eye(size), rng.normal(size=size)
    if width == size:
        rows = rows._replace(blocks=dense.T[None], anchors=None)
    outcome = solve_master(hessian, gradient, rows, rng.normal(size=size), 1e-8)
    expected = qpax.solve_qp(
        hessian, gradient, np.zeros((0, size)), np.zeros(0), dense, bounds.ravel(), solver_tol=1e-7
    )
    np.testing.assert_allclose(outcome.solution, expected[0], atol=1e-4)
    assert outcome.error < 1e-7
    active = bounds.ravel() - dense @ outcome.solution < 1e-5
    np.testing.assert_allclose(outcome.leverages, active, atol=0.02)


def test_failed_programs_are_recovered_from(zermelo, monkeypatch):
    calls = []

    def unreliable(*args):
        outcome = solve_master(*args)
        calls.append(outcome)
        if len(calls) in (2, 5, 6, 7):  # once alone, then every retry too
            return outcome._replace(solution=np.nan * outcome.solution)
        return (
            outcome._replace(solution=9 + outcome.solution, error=9.0)
            if len(calls) == 10
            else outcome
        )

    monkeypatch.setattr(cutting_plane, "solve_master", unreliable)
    solution = mt.solve(zermelo, degree=6, certifier=None)
    assert 1.098 <= solution.estimate <= 1.0997
    assert (solution.lower_bound, solution.status) == (0.0, mt.Status.ESTIMATED)
