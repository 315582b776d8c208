"""How finely the readings and the controls must be cut, for the speeds to be bounded so closely."""

import math

import numpy as np
from jaxtyping import Float

from ...certify import taylor
from ...certify.front.proof import MOST_TILES
from ...certify.front.speeds import Cuts, control_boxes
from ...certify.front.weather import Ranges, Weather
from ...certify.staged import StagedModels
from ...model.model import Model
from ...model.plane import Plane
from .settings import SETTINGS


class Resolver:
    def __init__(self, model: Model, plane: Plane, unit: Float[np.ndarray, " 2"]) -> None:
        self.model, self.plane, self.unit, self.weather = model, plane, unit, Weather(plane)
        self.models = StagedModels(self.weather.formulas, self.weather.names, plane.free)

    def __call__(self, points: Float[np.ndarray, "3 probes"], loss: float) -> tuple[Cuts, int]:
        """The cuts of each reading, and the pieces of the controls.

        Whichever is most to blame for the errors at these points `(t, x)` is cut more finely.
        """
        knots, pieces = [np.unique(ends) for ends in self.weather.ranges.T], SETTINGS.first_pieces
        with np.errstate(all="ignore"):
            readings = self.weather(np.stack([points, points]))[0]
            while True:
                cells = [np.searchsorted(k[1:-1], r) for k, r in zip(knots, readings, strict=True)]
                tiles = [k.take([i, i + 1], mode="clip") for k, i in zip(knots, cells, strict=True)]
                blame = self._blame(np.stack(tiles, axis=1), pieces)
                blame[-1] *= pieces < SETTINGS.most_pieces
                blame[:-1] *= 2 * math.prod(map(len, knots)) < min(SETTINGS.most_tiles, MOST_TILES)
                if not blame.sum() > loss * len(points[0]):
                    return tuple(tuple(line[1:-1].tolist()) for line in knots), pieces
                if (worst := int(blame.sum(axis=1).argmax())) == len(knots):
                    pieces = math.ceil(SETTINGS.finer * pieces)
                else:
                    knots[worst] = _bisected(knots[worst], cells[worst], blame[worst])

    def _blame(self, tiles: Ranges, pieces: int) -> Float[np.ndarray, "readings+1 probes"]:
        """Each one's part in the error of a speed, relative to the greatest speed there."""
        free, each = control_boxes(self.model, self.plane, pieces), SETTINGS.probed_controls
        picks = np.random.default_rng(0).integers(free.shape[2], size=each * tiles.shape[2])
        models = self.models(np.repeat(self.models.shared(tiles), each, axis=2), free[..., picks])
        dimension, weights = self.models.dimension, np.repeat(1 / self.unit, len(models) // 2)
        sizes, errors = np.zeros(len(picks)), np.zeros((dimension, len(picks)))
        for model, weight in zip(models, weights, strict=True):
            sizes += weight * abs(model.constant)
            errors += weight * model.remainder * model.blame / (model.blame.sum(axis=0) + 1e-300)
            for axes in taylor.pairs(dimension):
                np.add.at(errors, axes, weight * abs(model.quadratic) / 2)
        speeds = sizes.reshape(-1, each).max(axis=1)
        speeds = np.maximum(speeds, SETTINGS.slowest * speeds.mean())
        shares = np.fmin(errors.reshape(dimension, -1, each).mean(axis=2) / speeds, 1)
        return np.vstack([shares[: tiles.shape[1]], shares[tiles.shape[1] :].sum(axis=0)])


def _bisected(knots: np.ndarray, cells: np.ndarray, blame: np.ndarray) -> np.ndarray:
    """Where the blame lies; and where no probe may have looked, but the tiles are far wider."""
    widths = np.diff(knots)
    sums = np.bincount(cells, blame, len(widths))
    is_cut = sums >= SETTINGS.worth_cutting * sums.max()
    is_cut |= widths > SETTINGS.most_uneven * widths[is_cut].mean()
    return np.union1d(knots, (knots[1:] / 2 + knots[:-1] / 2)[is_cut])
