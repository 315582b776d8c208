"""About how far a model with many states could get, by its linearisation at the start.

Sampled rates would not do: along a stiff chain each link would multiply the guess.
"""

import numpy as np
from jaxtyping import Float

from .exponential import Flow
from .system import System

_CONTROLS = 4  # that are tried
_SHARES = np.array([0.2, 0.55, 0.8, 1.0])  # of a time
_NUDGE = 1e-6
_LONGEST = 2.0**44  # of the flow's shortest step


class Linearised:
    def __init__(self, system: System, needed: np.ndarray) -> None:
        size, controls = system.size, system.controls
        steps = _NUDGE * np.maximum(needed, abs(system.start))
        steps = np.where(steps > 0, steps, _NUDGE * np.minimum(system.width, 1))
        steps *= np.where(system.start + steps > system.upper, -1, 1)
        xs = system.start[:, None] + np.eye(size, size + 1 + _CONTROLS) * steps[:, None]
        us = controls.random(np.random.default_rng(0), _CONTROLS)
        us = np.hstack([np.tile(controls.center[:, None], size + 1), us])
        rates = system.dynamics.on_host(np.vstack([np.zeros(us.shape[1]), xs, us]))
        rates = np.nan_to_num(rates, posinf=0, neginf=0)
        jacobian = (rates[:, :size] - rates[:, [size]]) / steps
        self.flow = Flow(np.hstack([jacobian, rates[:, size + 1 :]]))

    def reach(self, times: np.ndarray) -> Float[np.ndarray, "n times"]:
        """What a held control does; or what a lasting rate would, as at a resonance."""
        flow, size = self.flow, self.flow.size
        spans = np.minimum(times, _LONGEST * flow.shortest)[:, None, None] * _SHARES[:, None]
        spans = np.repeat(spans, _CONTROLS, axis=2)
        rows = np.tile(np.eye(_CONTROLS, size + _CONTROLS, size), (spans.size // _CONTROLS, 1))
        points = flow.forward(rows, spans.ravel()).reshape(*spans.shape, -1)
        with np.errstate(all="ignore"):
            moved = np.maximum(abs(points), abs(points @ flow.generator.T) * spans[..., None])
        return np.nan_to_num(moved[..., :size], nan=1e300).clip(0, 1e300).max(axis=(1, 2)).T
