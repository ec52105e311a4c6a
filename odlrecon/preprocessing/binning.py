"""A smaller scan of the same object: fewer views, and larger detector cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from odlrecon.operators.support.types import Array, Geometry
from odlrecon.operators.tomography.geometry import with_cells, with_views


class BinnedScan(NamedTuple):
    geometry: Geometry
    data: Array
    weights: Array | None


def binned(
    geometry: Geometry,
    data: Array,
    weights: Array | None,
    views: Array,
    factors: Array,
    rows: slice = slice(None),
) -> BinnedScan:
    """Keep some views and rows, and average blocks of ``factors`` cells along each detector axis.

    A block's weight is the sum of its cells' weights. Cells that fill no block are dropped from
    both ends.
    """
    cells = geometry.det_partition
    spans = [range(n)[part] for n, part in zip(cells.shape, (slice(None), rows), strict=False)]
    factors = np.minimum(factors, [len(span) for span in spans])
    counts = np.array([len(span) for span in spans]) // factors
    first = np.array(
        [span.start + len(span) % n // 2 for span, n in zip(spans, factors, strict=True)]
    )
    last = first + counts * factors
    corner = cells.grid.min_pt - cells.cell_sides / 2
    geometry = with_cells(
        with_views(geometry, views),
        corner + first * cells.cell_sides,
        corner + last * cells.cell_sides,
        counts,
    )

    def block_sums(values: Array) -> Array:
        blocks = values.reshape(len(views), *np.column_stack([counts, factors]).ravel())
        return blocks.sum(axis=tuple(range(2, blocks.ndim, 2)), dtype=data.dtype)

    kept = (slice(None), *map(slice, first, last))
    data = data[kept][views]
    if weights is None:
        return BinnedScan(geometry, block_sums(data) / float(factors.prod()), None)
    weights = weights[kept][views]
    usable = weights > 0
    means = block_sums(np.where(usable, data, 0)) / np.maximum(block_sums(usable), 1)
    return BinnedScan(geometry, means, block_sums(weights))
