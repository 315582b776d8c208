import numpy as np
import pytest
from reference import line, plane
from scipy.interpolate import RegularGridInterpolator

import mintime_jax as mt
from mintime_jax.certify.regularity import require_regular
from mintime_jax.model.build import build_model
from mintime_jax.model.domain import Boxes
from mintime_jax.runtime.clock import Clock

AXES = [np.array([0, 0.1, 0.5, 2]), np.array([3.0, 1, 0.5]), np.array([-1.0, 1])]


WHOLE = Boxes(np.array([[0, -2, -2]]), np.array([[1, 2, 2]]))


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("trailing", [(), (2,)])
def test_matches_scipy(count, trailing, float64):
    rng, axes = np.random.default_rng(0), AXES[:count]
    values = rng.normal(size=(*map(len, axes), *trailing))
    points = rng.uniform([a.min() for a in axes], [a.max() for a in axes], (20, count))
    points[:2] = [[axis[end] for axis in axes] for end in (0, -1)]
    expected = RegularGridInterpolator(axes, values)(points)
    np.testing.assert_allclose(mt.Table(axes, values)(*points.T), expected, atol=1e-13)
    np.testing.assert_allclose(mt.Table(axes, values)(points[3]).ravel(), expected[3], atol=1e-13)


@pytest.mark.parametrize(
    ("axes", "values", "text"),
    [
        ([0, 2, 1], [0, 0, 0], r"axes\[0\]=\[0, 2, 1\].*Sort it"),
        (AXES[:2], np.zeros((3, 4)), r'shape \(3, 4\).*lengths \(4, 3\).*indexing="ij"'),
        ([[0, 1]] * 4, np.zeros((2,) * 4), r"Table axes: 4.*limit of 3"),
        ([np.arange(10**4)] * 2, np.broadcast_to(0.0, (10**4,) * 2), r"100,000,000.*1,000,000"),
    ],
)
def test_bad_tables(axes, values, text):
    with pytest.raises(mt.InputError, match=text):
        mt.Table(axes, values)


def test_domain_must_stay_in_the_table():
    table = mt.Table([-1, 1.5], [1, 2])
    with pytest.raises(
        mt.InputError, match=r"read at 2 on its axis 0, which covers \[-1, 1.5\].*x=\[2\]"
    ):
        line(lambda t, x, u: u * table(x[0]))
    assert line(lambda t, x, u: u * table(x[0]), states=mt.Box(-1, 1.5)).states.upper == 1.5


def test_missing_values_are_located(float64):
    grid, values = np.linspace(-2, 2, 401), np.ones((401, 401))
    values[250, 300] = np.nan  # too small for sampling to meet
    table = mt.Table([grid, grid], values)
    with pytest.raises(mt.InputError, match=r"NaN.* in the cell of \[0\.(49|5)\d*, (0\.99|1)"):
        require_regular(build_model(plane(lambda t, x, u: u * table(x))), WHOLE, Clock.start(60))
    covered = plane(lambda t, x, u: u * table(x), obstacles=[mt.Ball([0.5, 1], 0.1)])
    require_regular(build_model(covered), WHOLE, Clock.start(60))
