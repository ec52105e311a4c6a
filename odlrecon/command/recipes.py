"""What each method of ``odlrecon reconstruct`` does with a scan and its flags."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import odlrecon as orc
from odlrecon.command import spect
from odlrecon.command.scan_options import Grid
from odlrecon.files.recording import StoredImage
from odlrecon.files.steps.scan_grid import scan_grid
from odlrecon.methods.options import Weight
from odlrecon.operators.support.types import Array, ArrayLike, Geometry


def _usable(scan: orc.Scan) -> Array | None:
    """A mask of the usable rays, or None if all rays are usable."""
    return None if scan.weights.all() else scan.weights > 0


def _fbp(scan: orc.Scan, grid: Grid, **options: Any) -> orc.Result:
    return orc.fbp(grid.projector(scan), scan.data, **options)


def _tv(scan: orc.Scan, grid: Grid, **options: Any) -> orc.Result:
    return orc.tv(grid.projector(scan), scan.data, weights=_usable(scan), **options)


def _pwls(
    scan: orc.Scan, grid: Grid, weight: Weight = "auto", subsets: int | None = None, **options: Any
) -> orc.Result:
    if "beta" in options:  # chosen by an earlier run
        weight = options.pop("beta")
        options["fwhm"] = None
    return orc.pwls(
        grid.projector(scan), scan.data, scan.weights, weight, n_subsets=subsets, **options
    )


def _pocs_tv(scan: orc.Scan, grid: Grid, start: str = "zero", **options: Any) -> orc.Result:
    A = grid.projector(scan)
    x0 = None
    if start == "fbp":
        x0 = orc.FilteredBackProjection(A)(scan.data)
    elif start == "symmetric":
        x0 = orc.symmetric_start(A, scan.data)
        if options.get("progress") is not False:
            print(f"start: {x0.summary()}")
    return orc.pocs_tv(A, scan.data, x0, weights=_usable(scan), **options)


def _spir(
    scan: orc.Scan, grid: Grid, prior: ArrayLike, h: float | None = None, **options: Any
) -> orc.Result:
    A = grid.projector(scan)
    W = orc.SimilarityFilter(prior, space=A.domain, h=h)
    return orc.spir(A, scan.data, W, weights=_usable(scan), **options)


def _piccs(scan: orc.Scan, grid: Grid, prior: ArrayLike, **options: Any) -> orc.Result:
    return orc.piccs(grid.projector(scan), scan.data, prior, weights=_usable(scan), **options)


def grid_of_prior(prior: StoredImage | None, grid: Grid, geometry: Geometry) -> Grid:
    """The prior sets the grid, unless the flags do. They must then agree with it."""
    if prior is None:
        raise orc.InputError(
            "This method needs --prior, an image of the same object from a full scan."
        )
    shape = prior.values.shape
    if len(shape) != geometry.ndim:
        raise orc.InputError(f"The prior is {len(shape)}-D and the scan is {geometry.ndim}-D.")
    own = None if prior.spacing is None else tuple(prior.spacing)
    grid = Grid(shape if grid.shape is None else grid.shape, grid.spacing or own)
    space = scan_grid(geometry, grid.shape, grid.spacing)
    sides = space.cell_sides if own is None else own
    if shape != space.shape or not np.allclose(sides, space.cell_sides, rtol=1e-3, atol=0):
        raise orc.InputError(
            f"The prior is on another grid: {shape} pixels of {sides[0]:.4g}, against "
            f"{space.shape} of {space.cell_sides[0]:.4g}. Resample it, or set --size and "
            "--pixel-size."
        )
    return grid


EMISSION_METHODS = ("mlem", "em-tv")
_CT_FLAGS = {"n_iter", "bounds", "enclose"}


class Needs(NamedTuple):
    """The bytes that a method's arrays take at its peak, as measured and rounded up."""

    voxel: float
    ray: float
    line: float  # for each column of each view

    def of(self, image: Sequence[int], data: Sequence[int]) -> float:
        by_ray = self.ray * math.prod(data) + self.line * math.prod(data[:2])
        arrays = self.voxel * math.prod(image) + by_ray
        return arrays + min(arrays, 12e6 + 0.2 * arrays)  # freed memory is not all reused at once


class Method(NamedTuple):
    """A method, its flags, and what slabs and noise maps need to know to repeat it."""

    run: Callable[..., orc.Result]
    flags: set[str]
    needs: Needs = Needs(80, 45, 300)
    chooses: tuple[str, ...] = ()  # the parameters that it sets by itself
    converges: bool = False  # whether a warm start leads to the same image
    linear: bool = False  # whether it is linear in the noise, or nearly so


_GUIDED_FLAGS = {"prior", "weight", *_CT_FLAGS}
METHODS = {
    "fbp": Method(_fbp, {"filter"}, Needs(13, 36, 200), linear=True),
    "tv": Method(_tv, {"weight", *_CT_FLAGS}, chooses=("weight", "eps"), converges=True),
    "pwls": Method(
        _pwls,
        {"weight", "design", "fwhm", "subsets", *_CT_FLAGS},
        Needs(105, 45, 300),
        chooses=("beta", "isotropic"),
        linear=True,
    ),
    "pocs-tv": Method(_pocs_tv, {"start", *_CT_FLAGS}, Needs(140, 45, 300)),
    "spir": Method(
        _spir, _GUIDED_FLAGS, Needs(200, 45, 300), chooses=("weight", "eps", "h"), converges=True
    ),
    "piccs": Method(_piccs, _GUIDED_FLAGS, chooses=("weight", "eps"), converges=True),
    "mlem": Method(spect.mlem, spect.FLAGS, linear=True),
    "em-tv": Method(spect.em_tv, spect.FLAGS),
}
