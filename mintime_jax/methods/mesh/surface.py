"""A function that is linear on each triangle of a mesh, at any points."""

import numpy as np
from jaxtyping import Float

from ...runtime.kernel import library
from .triangles import Mesh, gradient_weights


class Surface:
    def __init__(self, mesh: Mesh, values: Float[np.ndarray, " points"]) -> None:
        self.mesh, self.values = mesh, values
        self.box = np.stack([mesh.points.min(axis=0), mesh.points.max(axis=0)])
        self.slopes = np.einsum(
            "ck,ckd->cd", values[mesh.triangles], gradient_weights(mesh.corners)
        )
        self._locate = library("matplotlib.tri").Triangulation(*mesh.points.T, mesh.triangles)

    def __call__(
        self, xs: Float[np.ndarray, "count 2"]
    ) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, "count 2"]]:
        """The values and the gradients. Beyond the mesh, those at its edge."""
        xs = np.clip(xs, *self.box)
        cells = self._locate.get_trifinder()(*xs.T)
        first, slopes = self.mesh.triangles[cells, 0], self.slopes[cells]
        return self.values[first] + np.sum(slopes * (xs - self.mesh.points[first]), axis=1), slopes
