"""What each method of ``odlrecon reconstruct`` does with a scan and its flags."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import odlrecon as orc
from odlrecon.command import spect
from odlrecon.command.scan_options import Grid
from odlrecon.files.images import Image
from odlrecon.methods.options import Weight
from odlrecon.operators.support.types import Array, Space


def _usable(scan: orc.Scan) -> Array | None:
    """A mask of the usable rays, or None if all rays are usable."""
    return None if scan.weights.all() else scan.weights > 0


def _fbp(scan: orc.Scan, grid: Grid, **options: Any) -> orc.Result:
    return orc.fbp(scan.projector(*grid), scan.data, **options)


def _tv(scan: orc.Scan, grid: Grid, **options: Any) -> orc.Result:
    return orc.tv(scan.projector(*grid), scan.data, weights=_usable(scan), **options)


def _pwls(
    scan: orc.Scan, grid: Grid, weight: Weight = "auto", subsets: int | None = None, **options: Any
) -> orc.Result:
    if "beta" in options:  # chosen by an earlier run
        weight = options.pop("beta")
        options["fwhm"] = None
    return orc.pwls(
        scan.projector(*grid), scan.data, scan.weights, weight, n_subsets=subsets, **options
    )


def _pocs_tv(scan: orc.Scan, grid: Grid, start: str = "zero", **options: Any) -> orc.Result:
    A = scan.projector(*grid)
    x0 = None
    if start == "fbp":
        x0 = orc.FilteredBackProjection(A)(scan.data)
    elif start == "symmetric":
        x0 = orc.symmetric_start(A, scan.data)
        if options.get("progress") is not False:
            print(f"start: {x0.summary()}")
    return orc.pocs_tv(A, scan.data, x0, weights=_usable(scan), **options)


def _guided(
    method: Callable[..., orc.Result],
    scan: orc.Scan,
    grid: Grid,
    prior: Image | None = None,
    **options: Any,
) -> orc.Result:
    """Run a method that needs a prior image. The prior sets the grid, unless the flags do."""
    if prior is None:
        raise orc.InputError(
            "This method needs --prior, an image of the same object from a full scan."
        )
    spacing = grid.spacing or (prior.space.cell_sides if prior.has_spacing else None)
    if prior.ndim != scan.geometry.ndim:
        raise orc.InputError(f"The prior is {prior.ndim}-D and the scan is {scan.geometry.ndim}-D.")
    A = scan.projector(prior.shape if grid.shape is None else grid.shape, spacing)
    _require_grid(prior, A.domain, "The prior")
    return method(A, scan.data, prior, weights=_usable(scan), **options)


def _require_grid(image: Image, space: Space, what: str) -> None:
    sides = image.space.cell_sides if image.has_spacing else space.cell_sides
    if image.shape != space.shape or not np.allclose(sides, space.cell_sides, rtol=1e-3, atol=0):
        raise orc.InputError(
            f"{what} is on another grid: {image.shape} pixels of {sides[0]:.4g}, against "
            f"{space.shape} of {space.cell_sides[0]:.4g}. Resample it, or set --size and "
            "--pixel-size."
        )


EMISSION_METHODS = ("mlem", "em-tv")
_CT_FLAGS = {"n_iter", "bounds", "enclose"}


class Method(NamedTuple):
    """A method, its flags, and what a noise map needs to know to repeat it."""

    run: Callable[..., orc.Result]
    flags: set[str]
    chooses: tuple[str, ...] = ()  # the parameters that it sets by itself
    converges: bool = False  # whether a warm start leads to the same image
    linear: bool = False  # whether it is linear in the noise, or nearly so


_TV_LIKE: dict[str, Any] = {"chooses": ("weight", "eps"), "converges": True}
METHODS = {
    "fbp": Method(_fbp, {"filter"}, linear=True),
    "tv": Method(_tv, {"weight", *_CT_FLAGS}, **_TV_LIKE),
    "pwls": Method(
        _pwls,
        {"weight", "design", "fwhm", "subsets", *_CT_FLAGS},
        ("beta", "isotropic"),
        linear=True,
    ),
    "pocs-tv": Method(_pocs_tv, {"start", *_CT_FLAGS}),
    "spir": Method(partial(_guided, orc.spir), {"prior", "weight", *_CT_FLAGS}, **_TV_LIKE),
    "piccs": Method(partial(_guided, orc.piccs), {"prior", "weight", *_CT_FLAGS}, **_TV_LIKE),
    "mlem": Method(spect.mlem, spect.FLAGS, linear=True),
    "em-tv": Method(spect.em_tv, spect.FLAGS),
}
