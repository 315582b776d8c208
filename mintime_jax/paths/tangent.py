"""The dynamics near a path, to first order, by differences. It serves any function."""

import numpy as np
from jaxtyping import Float

from ..model.model import Model


def rates_at(model: Model, ys: np.ndarray, us: np.ndarray) -> np.ndarray:
    """Of `y = (t, x)`, along the last axis. Rates that are not finite become 0."""
    shape = np.broadcast_shapes(ys.shape[:-1], us.shape[:-1])
    y, u = (np.broadcast_to(a, (*shape, a.shape[-1])).reshape(-1, a.shape[-1]).T for a in (ys, us))
    rates = model.system.dynamics.on_host(np.vstack([y[0], model.system.confined(np, y[1:]), u]))
    rates = np.nan_to_num(np.vstack([np.ones(y.shape[1]), rates]), posinf=0, neginf=0)
    return rates.T.reshape(*shape, len(y))


def slopes_at(
    model: Model, points: Float[np.ndarray, "... 1+m+n"], steps: Float[np.ndarray, " m+n"]
) -> Float[np.ndarray, "... n m+n"]:
    """Of the states' rates in `(u, x)`, at points `(t, u, x)`."""
    moves, first_state = np.pad(np.diag(steps), [(0, 0), (1, 0)]), 1 + len(steps) - model.size
    ahead, behind = (
        rates_at(model, np.delete(moved, np.s_[1:first_state], -1), moved[..., 1:first_state])
        for moved in (points[..., None, :] + moves, points[..., None, :] - moves)
    )
    return (ahead - behind)[..., 1:].mT / (2 * steps)
