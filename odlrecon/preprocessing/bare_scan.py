"""The line integrals of a scan, whatever masks, gains and weights it came with."""

from __future__ import annotations

from odlrecon.operators.support.arrays import weighted_data
from odlrecon.operators.support.types import Array, ArrayLike, Operator
from odlrecon.operators.tomography.forward_model import require_scan
from odlrecon.operators.tomography.projector import Projector, as_projector
from odlrecon.operators.tomography.view_subsets import used_views
from odlrecon.preprocessing.bad_cells import fill_missing


def bare_scan(
    A: Operator, y: ArrayLike, weights: ArrayLike | None = None
) -> tuple[Projector, Array]:
    """The plain projector and its line integrals, for a method that needs every ray.

    A view that is left out as a whole is dropped from both. Any other ray that is left out is
    filled in from its neighbours.
    """
    model = require_scan(A)
    _, y, weights = model.restated(*weighted_data(A.range, y, weights))
    projector = as_projector(A)
    if weights is None:
        return projector, y
    views = used_views(weights, len(y))
    if len(views) < len(y):
        projector = projector.subset(views)
        y = y[views]
        weights = weights[views]
    return projector, fill_missing(y, weights > 0)
