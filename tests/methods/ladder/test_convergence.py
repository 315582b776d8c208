from mintime_jax.methods.ladder.convergence import Convergence

TOLERANCE = 1e-4


def observe(convergence, estimates, violation=0.0, level=TOLERANCE):
    for estimate in estimates:
        convergence.observe(estimate, violation, TOLERANCE, level)
    return convergence.is_settling


def test_an_estimate_that_is_enough_settles_only_at_a_fine_level():
    convergence = Convergence(0.99)
    assert not observe(convergence, [0.995], level=0.1)
    assert observe(convergence, [0.995], violation=0.1)
    assert convergence.clean == 0
    observe(convergence, [0.995] * 2)
    assert convergence.clean == 2
    assert not observe(convergence, [0.98])


def test_a_turning_point_is_no_peak():
    convergence = Convergence(0.99)
    assert not observe(convergence, [0.7, 0.8, 0.9, 0.9, 0.9, 0.9])
    assert observe(convergence, [0.9])


def test_an_estimate_creeps_on_while_it_may_close_the_gap():
    creeping = [0.9 + i * TOLERANCE / 5 for i in range(5)]
    assert not observe(Convergence(0.9005), creeping)
    assert observe(Convergence(0.99), creeping)


def test_an_estimate_that_is_pushed_down_climbs_back():
    convergence = Convergence(0.99)
    assert observe(convergence, [0.9] * 5)
    assert not observe(convergence, [0.89])
    assert convergence.clean == 0
