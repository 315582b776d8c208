"""Models as people write them, with other libraries too."""

import foreign_models as foreign
import hard_cases as cases
import pytest

import mintime_jax as mt


@pytest.mark.parametrize(
    ("make", "gap"),
    [
        (cases.power_limit, 0.01),
        pytest.param(cases.grid_interpolator, 0.01, marks=pytest.mark.slow),
        pytest.param(cases.qubit_in_complex_algebra, 0.08, marks=pytest.mark.slow),
        pytest.param(foreign.mjx_slider, 0.01, marks=pytest.mark.slow),
        pytest.param(foreign.mjx_cart_pole, 0.03, marks=pytest.mark.slow),
        pytest.param(foreign.interpax_spline, 0.01, marks=pytest.mark.slow),
        pytest.param(foreign.flax_network, 0.01, marks=pytest.mark.slow),
    ],
)
def test_a_path_and_a_proof(make, gap):
    problem, time = make()
    solution = mt.solve(problem, gap=gap, time_limit=300)
    assert solution.status is mt.Status.CERTIFIED
    assert solution.lower_bound <= time
    assert solution.upper_bound == pytest.approx(time, rel=1e-3)


@pytest.mark.slow
def test_a_contact_solver_gets_a_path_and_the_reason_why_no_proof():
    problem, time = foreign.mjx_with_a_contact()
    solution = mt.solve(problem, degree=1, time_limit=300)
    assert solution.upper_bound == pytest.approx(time, rel=1e-3)
    assert solution.status is mt.Status.UNSUPPORTED
    assert "mjDSBL_CONSTRAINT" in solution.message and "jnt_range" in solution.message
