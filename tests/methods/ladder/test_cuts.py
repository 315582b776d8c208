import numpy as np
import pytest

from mintime_jax.expression.formula import Formula
from mintime_jax.expression.node import apply, variable
from mintime_jax.methods.ladder.ascent import PATH, TARGET
from mintime_jax.methods.ladder.cuts import Pool, new_cuts
from mintime_jax.model.build import build_model
from mintime_jax.value.axis import make_axis
from mintime_jax.value.basis import ProductBasis
from mintime_jax.value.function import ValueFunction


@pytest.mark.parametrize("kind", ["polynomial", "spline", "features"])
def test_rows_stay_with_their_cuts_as_the_pool_turns_over(float64, zermelo, kind):
    system, rng = build_model(zermelo).system, np.random.default_rng(0)
    time = ("spline", 3, np.linspace(0, 1, 5)) if kind == "spline" else ("chebyshev", 2, [0, 1])
    axes = [time, ("chebyshev", 2, [-1, 1]), ("chebyshev", 2, [-1, 0])]
    basis = ProductBasis(tuple(make_axis(*axis) for axis in axes))
    wave = Formula.of([apply("sin", variable(0) * variable(2))], differentiable=True)
    features = wave if kind == "features" else None
    value = ValueFunction(basis, rng.normal(size=basis.size + (kind == "features")), features)
    pool = Pool(system, value, np.ones(value.size, bool), 1.0)
    for count in (500, 700, 300):
        points = rng.uniform([0, -1, -1, -1, -1], [1, 1, 0, 1, 1], (count, 5))
        points[0, 1] = np.nan
        cuts = new_cuts(points, rng.choice([PATH, TARGET], count))
        pool.add(cuts._replace(scores=rng.random(count)))
        assert len(pool.cuts.kinds) < pool.capacity
        pool.keep(rng.permutation(len(pool.cuts.kinds))[10:])

    # The tangent of the focus is exact where it is taken.
    rows = pool.master_rows(value.coefficients, 7.0, 3.0)
    windows = value.coefficients[rows.offsets[:, None] + np.arange(rows.blocks.shape[1])]
    excess = np.einsum("cwr,cw->cr", rows.blocks, windows) - rows.bounds
    start = pool.anchor @ value.coefficients
    if rows.anchors is not None:
        excess += rows.anchors * start
    points = pool.cuts.points.T
    jet = np.array(value(points[:3]))
    rate = jet[1] + np.sum(jet[2:] * system.dynamics.on_host(points), axis=0)
    on_path = -1 - rate - 3.0 * (points[0] + jet[0] - start) ** 2
    expected = np.r_[np.where(pool.cuts.kinds == PATH, on_path, jet[0]), start - 7.0]
    np.testing.assert_allclose(np.sort(excess[rows.used]), np.sort(expected), atol=1e-9)
