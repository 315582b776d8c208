"""Compiling the later kernels on a spare core, while the first trajectory is sought.

A thread runs each of them once on made-up data of the right shapes, and drops the results.
"""

import contextlib
import os
import threading
from collections.abc import Iterator

import jax
import numpy as np

from . import ladder
from .expression.formula import Formula
from .fitting import make_plane
from .model.domain import Boxes
from .model.model import Model
from .options import Options
from .runtime import devices, exports
from .runtime.kernel import numerics
from .subsolution.oracle import Found
from .trajectory.closed_loop import law_of
from .trajectory.replay import replay

_LARGEST = 500  # basis functions; beyond, a trial run costs more than the compilation it hides
_rehearsed: set[int] = set()


@contextlib.contextmanager
def rehearsal(model: Model, options: Options, features: Formula | None) -> Iterator[None]:
    """On leaving, it waits for one stage at most."""
    shapes = exports.signature((model.system, model.original, features))
    key = hash((shapes, options.degree, options.basis, options.samples, options.screening))
    # Programs that span devices must start in one order; a batch keeps the cores busy itself.
    if key in _rehearsed or jax.device_count() > 1 or devices.confined.get() or _cores() < 2:
        yield
        return
    _rehearsed.add(key)
    ended = threading.Event()

    def run() -> None:
        # A real fault will show again, with its context, when the solver makes the same call.
        with numerics(), np.errstate(all="ignore"), contextlib.suppress(Exception):
            for _ in stages(model, options, features):
                if ended.is_set():
                    return

    thread = threading.Thread(target=run, name="mintime rehearsal")
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def stages(model: Model, options: Options, features: Formula | None) -> Iterator[None]:
    """Pauses after each compilation. The longest comes first, then the order of need."""
    system, extra = model.system, 0 if features is None else len(features.outputs)
    if options.degree is None:
        level = ladder.polynomial_levels(model, extra)[0]
    else:
        level = ladder.single_level(model, options.degree, extra)
    if level.size(model) + extra > _LARGEST:
        return
    box = Boxes(np.r_[0, system.lower][None], np.r_[1, system.upper][None])
    plane = make_plane(model, options, features, level, box, box, np.random.default_rng(0))
    yield
    no_hints = Found(np.zeros((1 + model.size + system.controls.size, 0)), None, np.zeros(0, int))
    for _ in ("the oracle", "the master problem"):
        plane.step(no_hints, tolerance=1.0, effort=0)
        yield
    replay(model, np.zeros(2), system.candidates[:1])
    yield
    law_of(model, plane.value)(0.0, system.start[None])


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
