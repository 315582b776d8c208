"""The times of a sweep as a smooth surface, for the search and for the value function."""

import numpy as np
import scipy.ndimage
from jaxtyping import Float

from ...certify.front.proof import Result
from .settings import SETTINGS


class Guide:
    """It rises toward the target. Outside the corridor, the sweep's times go on growing."""

    def __init__(self, result: Result, cell_time: float, *, is_forward: bool) -> None:
        self.grid, reached = result.grid, result.swept.reached
        away, nearest = scipy.ndimage.distance_transform_edt(np.isinf(reached), return_indices=True)
        times = scipy.ndimage.gaussian_filter(reached[tuple(nearest)], SETTINGS.smoothing)
        # Cells are the smaller errors, so the first beyond the corridor is free.
        times += SETTINGS.beyond * cell_time * (away - 1).clip(0)
        heights = times if is_forward else -times
        self.layers = [heights, *np.gradient(heights, *self.grid.size)]

    def __call__(
        self, xs: Float[np.ndarray, "count 2"]
    ) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, "count 2"]]:
        places = ((xs - self.grid.origin) / self.grid.size).T
        heights, *slopes = (
            scipy.ndimage.map_coordinates(layer, places, order=1, mode="nearest")
            for layer in self.layers
        )
        return heights, np.transpose(slopes)
