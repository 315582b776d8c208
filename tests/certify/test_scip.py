import os
import signal
import threading

import jax.numpy as jnp
import numpy as np
import pytest
from reference import line

import mintime_jax as mt
from mintime_jax.certify.ladder import proof, scip
from mintime_jax.certify.memory import Memory
from mintime_jax.model.build import build_model
from mintime_jax.model.domain import Boxes
from mintime_jax.runtime.clock import Clock
from mintime_jax.value.axis import make_axis
from mintime_jax.value.basis import ProductBasis
from mintime_jax.value.function import ValueFunction

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize(
    ("speed", "top"),
    [
        (lambda x: 1 + jnp.floor(x - 3.3 + 1e-3) - jnp.floor(x - 3.3), 2),
        (lambda x: 1 + jnp.floor(x + 3.3 + 1e-3) - jnp.floor(x + 3.3), 2),
        (lambda x: 1 + jnp.tanh(50 * x - 20), 2),
    ],
)
def test_a_constant_term_does_not_narrow_a_range(speed, top):
    model = build_model(line(lambda t, x, u: u * speed(x), states=mt.Box(0, 1)))
    basis = ProductBasis((make_axis("chebyshev", 1, [0, 1]), make_axis("chebyshev", 1, [0, 1])))
    value, tube = (
        ValueFunction(basis, np.array([0.5, 0, -0.5])),
        Boxes(np.zeros((1, 2)), np.ones((1, 2))),
    )
    for deficit, holds in ((top - 1.01, False), (top + 0.01, True)):
        certificate = proof.LadderCertificate(value, 1.0, 1.0, 1 - 1e-9, deficit, 1e-5)
        certifier = proof.make_certifier("scip", model)
        outcome = proof.check(Memory(model), certificate, tube, certifier, Clock.start(99), np.inf)
        assert outcome.holds is holds


def test_ctrl_c_does_not_wait_for_scip():
    class Endless:
        interrupted = threading.Event()

        def optimizeNogil(self):
            os.kill(os.getpid(), signal.SIGINT)
            self.interrupted.wait(60)

        def interruptSolve(self):
            self.interrupted.set()

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            scip._optimise(Endless(), Clock.start(99))
    finally:
        signal.signal(signal.SIGINT, before)
    assert Endless.interrupted.is_set()
