"""How finely the readings and the controls must be cut, for the speeds to be bounded so closely."""

import math

import numpy as np
from jaxtyping import Float

from ...certify import taylor
from ...certify.front.proof import MOST_TILES
from ...certify.front.speeds import control_boxes
from ...certify.front.weather import Weather
from ...certify.staged import StagedModels
from ...model.model import Model
from ...model.plane import Plane
from .settings import SETTINGS


class Resolver:
    def __init__(self, model: Model, plane: Plane, unit: Float[np.ndarray, " 2"]) -> None:
        self.model, self.plane, self.unit, self.weather = model, plane, unit, Weather(plane)
        self.models = StagedModels(self.weather.formulas, self.weather.names, plane.free)

    def __call__(
        self, points: Float[np.ndarray, "3 probes"], loss: float, counts: tuple[int, ...] | None
    ) -> tuple[int, ...]:
        """The tiles of each reading, and last the pieces of the controls; at least `counts`.

        Whichever is most to blame for the errors at these points `(t, x)` is cut more finely.
        """
        grown = list(counts or [1] * (len(self.weather.names) + 1))
        with np.errstate(all="ignore"):
            readings = self.weather(np.stack([points, points])).values
            while (blame := self._blame(readings, grown)).sum() > loss:
                if grown[-1] >= SETTINGS.most_pieces or not self.plane.free:
                    blame[-1] = 0
                finer = [*grown]
                finer[blame.argmax()] = math.ceil(SETTINGS.finer * grown[blame.argmax()])
                is_many = math.prod(finer[:-1]) > min(SETTINGS.most_tiles, MOST_TILES)
                if is_many or blame.max() < loss / len(blame) / 4:
                    break
                grown = finer
        return tuple(grown)

    def _blame(self, readings: np.ndarray, counts: list[int]) -> np.ndarray:
        """Each one's part in the mean error of a speed, relative to the greatest speed there."""
        least, most = self.weather.ranges[..., None]
        pitch = (most - least) / np.array(counts[:-1])[:, None]
        lower = least + pitch * np.nan_to_num((readings - least) // pitch)
        tiles = np.clip([lower, lower + pitch], least, most)
        free = control_boxes(self.model, self.plane, counts[-1])
        picks = np.random.default_rng(0).integers(
            free.shape[2], size=SETTINGS.probed_controls * readings.shape[1]
        )
        shared = np.repeat(self.models.shared(tiles), SETTINGS.probed_controls, axis=2)
        models, dimension = self.models(shared, free[..., picks]), self.models.dimension
        weights = np.repeat(1 / self.unit, len(models) // 2)
        sizes, errors = 0.0, np.zeros((dimension, len(picks)))
        for model, weight in zip(models, weights, strict=True):
            sizes += weight * abs(model.constant)
            errors += weight * model.remainder * model.blame / (model.blame.sum(axis=0) + 1e-300)
            for axes in taylor.pairs(dimension):
                np.add.at(errors, axes, weight * abs(model.quadratic) / 2)
        speeds = np.reshape(sizes, (-1, SETTINGS.probed_controls)).max(axis=1)
        speeds = np.repeat(
            np.maximum(speeds, SETTINGS.slowest * speeds.mean()), SETTINGS.probed_controls
        )
        shares = np.fmin(errors / speeds, 1).mean(axis=1)
        return np.r_[shares[: len(readings)], shares[len(readings) :].sum()]
