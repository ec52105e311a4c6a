"""The CT projector."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import odl
import scipy.sparse
from odl.applications import tomo

from odlrecon.operators.algebra.base import LinearArrayOperator
from odlrecon.operators.algebra.expressions import apply
from odlrecon.operators.algebra.weighting import boundary_fractions
from odlrecon.operators.support.arrays import norm, require_space
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array, Element, Geometry, Operator, Space
from odlrecon.operators.support.validation import one_of, require_memory
from odlrecon.operators.tomography.forward_model import VIEW_LABEL, factorize, require_scan
from odlrecon.operators.tomography.geometry import cell_at_axis, picklable, with_cells, with_views
from odlrecon.operators.tomography.kernels.cone import ConeProjection, Rows
from odlrecon.operators.tomography.kernels.fourier import FourierProjection, Period
from odlrecon.operators.tomography.kernels.plane import PlaneProjection
from odlrecon.operators.tomography.kernels.rays import Rays, cell_edges, rays_of, row_edges
from odlrecon.operators.tomography.kernels.stack import Slices, StackProjection

Projection: TypeAlias = PlaneProjection | StackProjection | ConeProjection | FourierProjection
"""What does a projector's arithmetic, on plain arrays."""

Views: TypeAlias = int | slice | Sequence[int] | Array
"""Some views of a scan: one index, a slice, a mask, or increasing indices."""

_WIDEST_CELL = 0.55  # in pixels. Up to this width, the cells hardly blur what the pixels can hold.


class Projector(LinearArrayOperator, tomo.RayTransform):
    """Line integrals of an image, averaged over each detector cell: ``(Ax)ᵢ = Σⱼ aᵢⱼ xⱼ``.

    The weight aᵢⱼ is a length, from the distance-driven model of De Man and Basu (2004, Phys. Med.
    Biol. 49, 2463). A cone beam multiplies it by a rectangular footprint along z. No matrix is
    stored, and back-projection is its exact transpose. Rays start at the source and do not stop at
    the detector, so a virtual detector at the axis works.

    Parameters
    ----------
    space : odl.DiscretizedSpace
        The uniform grid of the image, such as `image_space` gives. It may be off-centre, and its
        pixels need not be square.
    geometry : Geometry
        The scan, from `parallel_beam`, `fan_beam` or `cone_beam`, or built with the ODL classes
        that they return. Its lengths are in the unit of the pixel size.
    model : {"footprint", "fourier"}, default "footprint"
        "fourier" projects a parallel beam by the Fourier slice theorem. It is much faster on a
        large scan with many views. Its edges ring a little, so some of its weights are negative.

    Examples
    --------
    >>> space = orc.image_space((32, 32), 0.5)
    >>> A = orc.Projector(space, orc.parallel_beam(np.deg2rad([0, 90]), 32, 0.5))
    >>> float(A(space.one()).data[0, 10])  # the square is 16 mm thick
    16.0
    """

    symbol = "A"
    model: Literal["footprint", "fourier"] = "footprint"
    _projection: Projection

    def __init__(
        self,
        space: Space,
        geometry: Geometry,
        *,
        model: Literal["footprint", "fourier"] = "footprint",
    ) -> None:
        require_space(space)
        rays = rays_of(geometry)
        if not isinstance(space, odl.DiscretizedSpace) or space.ndim != geometry.ndim:
            raise InputError(
                f"This geometry needs a {geometry.ndim}-D image_space, not a "
                f"{type(space).__name__} of shape {space.shape}."
            )
        one_of(model, "model", ("footprint", "fourier"))
        if model == "fourier" and rays.divergent:
            raise InputError(
                'model="fourier" needs a parallel beam. Leave model out for this scan.'
            )
        partition = geometry.partition
        shape = partition.shape
        require_memory(
            2 * space.itemsize * (math.prod(space.shape) + math.prod(shape)),
            f"Projecting {space.shape} pixels to {shape} rays",
            "Use a coarser grid, or fewer slices or views.",
        )
        period: Period | None = "least" if model == "fourier" else None
        self._set_up(space, geometry, rays, _ray_weight(space, partition), period)
        if self._projection.is_empty:
            warn(
                "The image grid lies outside the beam: no ray meets it. Check det_offset and the "
                "grid's position, and that all lengths are in one unit."
            )

    def _set_up(
        self,
        space: Space,
        geometry: Geometry,
        rays: Rays,
        ray_weight: float,
        period: Period | None = None,
    ) -> None:
        """Build the operator from checked arguments. Only the Fourier model has a period."""
        partition = geometry.partition  # ODL builds it anew each time, which is slow
        tensors = odl.rn(partition.shape, dtype=space.dtype.name, weighting=ray_weight)
        labels = [VIEW_LABEL, "$u$", "$v$"][: space.ndim]
        data_space = odl.DiscretizedSpace(partition, tensors, axis_labels=labels)
        tomo.RayTransform.__init__(self, space, geometry, proj_space=data_space, impl=_BackEnd)
        self.rays = rays
        self._subsets: dict[bytes, Projector] = {}  # kept, since solvers ask for them again
        self._projection = projection_of(space, geometry, rays)
        if period is not None:
            self.model = "fourier"
            self._projection = by_fourier(self._projection, space, rays, period=period)
        # In an ODL grid with nodes on its boundary, only a part of each outer pixel counts.
        whole_cells = np.allclose(space.partition.boundary_cell_fractions, 1)
        self._coverage = None if whole_cells else boundary_fractions(space)

    @property
    def _plane(self) -> PlaneProjection:
        """The projection of the x-y plane."""
        projection = self._projection
        return projection if isinstance(projection, PlaneProjection) else projection.plane

    def _apply(self, x: Array) -> Array:
        return self._projection.forward(x if self._coverage is None else x * self._coverage)

    def _apply_transpose(self, y: Array) -> Array:
        image = self._projection.transpose(y)
        return image if self._coverage is None else image * self._coverage

    def _apply_batch(self, xs: Array) -> Array:
        xs = xs if self._coverage is None else xs * self._coverage
        return project_batch(self._projection, xs, transposed=False)

    def _apply_transpose_batch(self, ys: Array) -> Array:
        images = project_batch(self._projection, ys, transposed=True)
        return images if self._coverage is None else images * self._coverage

    def _transpose_squared(self, y: Array) -> Array:
        """``Σᵢ aᵢⱼ² yᵢ`` for each pixel j."""
        image = self._projection.transpose_squared(y)
        return image if self._coverage is None else image * self._coverage**2

    def _convolution(self, weights: Array) -> Callable[[Array], Array] | None:
        """Multiplication by AᵀWA as one convolution, if the model and the weights allow that."""
        if not isinstance(self._projection, FourierProjection) or self._coverage is not None:
            return None
        by_view = weights.reshape(len(weights), -1)
        if np.ptp(by_view, axis=1).any():
            return None
        return self._projection.convolution(by_view[:, 0], self.domain.dtype)

    @cached_property
    def _merged(self) -> tuple[Projector, int] | None:
        """For cells far finer than the pixels: the scan with runs of columns merged, and their length.

        Columns that fill no run are dropped from the end.
        """
        cells = self.geometry.det_partition
        pixel = self.domain.cell_sides[:2].min()
        factors = np.ones(cells.ndim, int)
        factors[0] = int(_WIDEST_CELL * pixel / cell_at_axis(self.geometry)[0])
        if not 1 < factors[0] < cells.shape[0] / 8:
            return None
        counts = cells.shape // factors
        corner = cells.grid.min_pt - cells.cell_sides / 2
        end = corner + counts * factors * cells.cell_sides
        geometry = with_cells(self.geometry, corner, end, counts)
        return unchecked_projector(self.domain, geometry), int(factors[0])

    def subset(self, views: Views) -> Projector:
        """The projector of some views: ``A.subset(views)(x)`` is ``A(x).data[views]``.

        Each ray keeps its weight in the inner product. So the adjoints of the subsets add up to
        the adjoint of the whole projector.

        Parameters
        ----------
        views : slice, or array-like of int or bool
            The views to keep: a slice, a mask, or increasing indices without repeats.

        Returns
        -------
        Projector
            A projector on the same grid, with only those views.

        Examples
        --------
        >>> A = orc.Projector(orc.image_space((8, 8)), orc.parallel_beam(np.arange(6) / 2, 8, 1))
        >>> A.subset([0, 3]).range.shape
        (2, 8)
        """
        index = view_index(views, self.range.shape[0])
        subset = self._subsets.get(index.tobytes())
        if subset is None:
            geometry = with_views(self.geometry, index)
            subset = Projector.__new__(Projector)
            period = getattr(self._projection, "period", None)
            rays = self.rays.views(index)
            subset._set_up(self.domain, geometry, rays, self.range.weighting.const, period)
            if len(self._subsets) >= self.range.shape[0]:
                self._subsets.clear()
            self._subsets[index.tobytes()] = subset
        return subset

    def matrix(self) -> scipy.sparse.csr_array:
        """Build the system matrix, which holds the weights aᵢⱼ.

        Returns
        -------
        scipy.sparse.csr_array
            One row for each ray and one column for each pixel, both in C order. So
            ``A.matrix() @ x.ravel()`` is ``A(x).data.ravel()``.

        Examples
        --------
        >>> A = orc.Projector(orc.image_space((2, 2)), orc.parallel_beam([0.0], 2, 1))
        >>> A.matrix().toarray().round(6).tolist()
        [[1.0, 1.0, 0.0, 0.0], [0.0, 0.0, 1.0, 1.0]]
        """
        matrix = self._projection.matrix(self.domain.dtype)
        if self._coverage is not None:
            matrix.data *= self._coverage.ravel()[matrix.indices]
        return matrix

    def __getstate__(self) -> dict[str, object]:
        state = {**vars(self), "_geometry": picklable(self.geometry), "_subsets": {}}
        return {name: value for name, value in state.items() if name != "_merged"}

    def __repr__(self) -> str:
        beam = "parallel"
        if self.rays.divergent:
            beam = "fan" if self.domain.ndim == 2 else "cone"
        model = ", Fourier model" if self.model == "fourier" else ""
        return f"Projector({self.domain.shape} -> {self.range.shape}, {beam} beam{model})"


class _BackEnd:
    """What ``RayTransform.get_impl`` returns, for ODL code that asks for it."""

    def __init__(self, geometry: Geometry, vol_space: Space, proj_space: Space) -> None:
        self._projector = unchecked_projector(vol_space, geometry, proj_space.weighting.const)

    def call_forward(self, x: Element, out: Element | None = None) -> Element:
        return self._projector(x, out)

    def call_backward(self, y: Element, out: Element | None = None) -> Element:
        return self._projector.adjoint(y, out)


def unchecked_projector(space: Space, geometry: Geometry, ray_weight: float = 1.0) -> Projector:
    """A projector for a part of a job, which may lie outside the beam without a warning."""
    projector = Projector.__new__(Projector)
    projector._set_up(space, geometry, rays_of(geometry), ray_weight)
    return projector


def projection_of(
    space: Space, geometry: Geometry, rays: Rays, *, by_distance: bool = False, more_rows: int = 0
) -> Projection:
    """The projection along these in-plane rays. In 3-D it has the detector rows of ``geometry``.

    A cone beam gets ``more_rows`` extra rows at each end of the detector.
    """
    edges = [cell_edges(space.partition, axis, "pixels") for axis in range(space.ndim)]
    plane = PlaneProjection(rays, edges[0], edges[1], by_distance=by_distance)
    if space.ndim == 2:
        return plane
    if rays.divergent:
        return ConeProjection(plane, edges, rows_of(geometry, more_rows))
    rows = row_edges(geometry) + geometry.det_pos_init[2]
    return StackProjection(plane, edges[2], rows)


def project_batch(projection: Projection, batch: Array, *, transposed: bool) -> Array:
    """The projection, or its transpose, of each entry of the first axis. 2-D ones go together."""
    able = Slices(projection) if isinstance(projection, PlaneProjection) else projection
    function = able.transpose if transposed else able.forward
    if batch.ndim == 4:
        return np.stack([function(volume) for volume in batch])
    return np.ascontiguousarray(np.moveaxis(function(np.moveaxis(batch, 0, 2)), 2, 0))


def by_fourier(
    footprint: Projection,
    space: Space,
    rays: Rays,
    *,
    period: Period,
) -> FourierProjection:
    """The Fourier model of a parallel beam's projection."""
    assert isinstance(footprint, PlaneProjection | StackProjection)
    edges = [cell_edges(space.partition, axis, "pixels") for axis in range(space.ndim)]
    return FourierProjection(footprint, rays, edges, period=period)


def rows_of(geometry: Geometry, more: int = 0) -> Rows:
    """The detector rows of a cone beam, with ``more`` extra rows at each end."""
    angles = geometry.angles
    edges = row_edges(geometry)
    height = np.ptp(edges) / (len(edges) - 1)
    edges = edges[0] + height * np.arange(-more, len(edges) + more)
    return Rows(
        geometry.src_position(angles)[:, 2],
        geometry.det_refpoint(angles)[:, 2],
        edges,
        rays_of(geometry),
    )


def as_projector(A: Operator) -> Projector:
    """Our projector for the geometry of ``A``, without any gains, attenuation or blur."""
    inner = require_scan(A).projector
    return inner if isinstance(inner, Projector) else Projector(inner.domain, inner.geometry)


def view_index(views: Views, count: int) -> Array:
    """Increasing indices from a slice, a mask or a list of views."""
    try:
        selection = views if isinstance(views, slice) else np.array(views)
        index = np.atleast_1d(np.arange(count)[selection])
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"views must pick some of the {count} views: {error}") from None
    if index.ndim != 1 or index.size == 0 or np.any(np.diff(index) <= 0):
        raise InputError(
            "views must pick at least one view, in rising order and each once, because an ODL "
            "geometry is sorted by angle. Use np.unique(views)."
        )
    return index


def _ray_weight(space: Space, partition: odl.RectPartition) -> float:
    """ODL's weight for each ray: the mean cell volume, or 1 if the image space is unweighted."""
    extent = partition.extent
    mean_volume = np.prod(extent[extent > 0]) / partition.size
    return float(mean_volume) if space.is_weighted else 1.0


def rays_in(A: Operator) -> Rays:
    """The in-plane rays of an operator that has a geometry."""
    return A.rays if isinstance(A, Projector) else rays_of(A.geometry)


def warn_if_offset_is_ignored(A: Operator) -> None:
    """ODL's back ends take the detector of a 2-D parallel beam to be centred. Test for that."""
    parts = factorize(A)
    foreign = None if parts is None else parts.projector
    if not isinstance(foreign, tomo.RayTransform) or isinstance(foreign, Projector):
        return
    if not isinstance(foreign.geometry, tomo.Parallel2dGeometry):
        return
    cells = foreign.geometry.det_partition
    if abs(cells.mid_pt[0]) < 0.05 * cells.extent[0] / cells.shape[0]:
        return
    centred = with_cells(foreign.geometry, -cells.extent / 2, cells.extent / 2, cells.shape)
    probe = np.random.default_rng(0).random(foreign.domain.shape).astype(foreign.domain.dtype)
    given = apply(foreign, probe)
    errors = [
        norm(apply(unchecked_projector(foreign.domain, geometry), probe) - given)
        for geometry in (foreign.geometry, centred)
    ]
    if errors[1] < errors[0]:
        warn(
            f"This RayTransform's back end ignores the detector's offset of {cells.mid_pt[0]:g}, so "
            "the rotation axis is misplaced. Use Projector(space, geometry), which models it."
        )
