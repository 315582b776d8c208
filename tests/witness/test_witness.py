"""The witness in a solve and in `verify`, with a fault put into a checker."""

import false_proofs as cases
import numpy as np
import pytest

import mintime_jax as mt
from mintime_jax.certify.sweep import Sweep
from mintime_jax.expression.algebra import reading
from mintime_jax.witness import witness


def drop_roots(monkeypatch):
    def careless(self, *terms):
        common = reading._lowest(terms := [term for term in terms if term.polynomial])
        return self._tidy(reading.plus(*(self._over(term, common) for term in terms)), common)

    monkeypatch.setattr(reading.Reader, "_sum", careless)


def forget_the_wrap(monkeypatch):
    def careless(self, length, overall, growth, floor):
        return np.where(overall < 0, length * overall + floor, growth)

    monkeypatch.setattr(Sweep, "_moves", careless)


def test_a_false_proof_is_refused_without_a_path_and_by_verify(monkeypatch):
    problem, time = cases.guarded_drag()
    drop_roots(monkeypatch)
    with monkeypatch.context() as patch:
        patch.setattr(witness.Witness, "objection", lambda *_: "")
        false = mt.solve(problem, methods=["tube"], time_limit=60)
        assert false.lower_bound > time and mt.verify(problem, false)
    verdict = mt.verify(problem, false)
    assert (verdict.ok, verdict.lower_bound) == (False, 0)
    assert "multiplied out did not hold a sampled point" in verdict.message
    solution = mt.solve(problem, methods=["tube"], time_limit=60)
    assert solution.lower_bound == 0
    assert "was refused" in solution.message


@pytest.mark.usefixtures("general_methods")
def test_a_reach_that_lags_is_found_out_by_a_path(monkeypatch):
    """The target lies well within that reach, so the proof itself is true."""
    speeds = Sweep._speeds
    monkeypatch.setattr(Sweep, "_speeds", lambda *own: [speed * [1, 0.5] for speed in speeds(*own)])
    sets = mt.Box([-9, -9], 9), cases.SQUARE, mt.Box([1, -np.inf], np.inf)
    problem = mt.Problem(lambda t, x, u: [u[0] * (1 + 0.1 * x[0]), u[1]], [0, 0], *sets)
    solution = mt.solve(problem, methods=["collocation", "tube"], time_limit=20)
    assert solution.lower_bound == 0 < solution.upper_bound < 1
    assert "the reach did not hold a random path" in solution.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "spoil"), [(cases.root_in_a_sum, drop_roots), (cases.one_way_angle, forget_the_wrap)]
)
def test_a_plain_solve_refuses_the_proof(make, spoil, monkeypatch):
    spoil(monkeypatch)
    problem, time = make()
    solution = mt.solve(problem, time_limit=40)
    assert solution.lower_bound <= time
    assert "was refused" in solution.message
