"""The flags, the defaults and the methods of ``odlrecon reconstruct`` for SPECT."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import odlrecon as orc
from odlrecon.command.scan_options import Grid, two_numbers, two_or_three_numbers
from odlrecon.files.medical.attenuation_maps import found_ct, read_attenuation
from odlrecon.files.survey import place_in_words
from odlrecon.methods.em_tv import PREFILTERS, Prefilter, prefiltered
from odlrecon.methods.options import reporting
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.places import place_of
from odlrecon.operators.support.types import Array, ArrayLike, Element, Operator
from odlrecon.operators.support.validation import positive
from odlrecon.operators.tomography.collimator import FWHM_PER_SIGMA

FLAGS = {
    *("attenuation", "scatter", "collimator", "collimator_holes", "smooth", "sensitivity"),
    *("prefilter", "subsets", "n_iter", "enclose"),
}

# By default, the number of iterations times the number of subsets is about this.
_MLEM_UPDATES = 32
_EM_TV_UPDATES = 20

# With no method named, the image is made as in a clinic: by OSEM and a Gaussian filter.
_CLINICAL_UPDATES = 50
_MOST_SUBSETS = 10
_VIEWS_PER_SUBSET = 6
_SMOOTHING = 10  # FWHM in mm, but kept between these numbers of pixels:
_SMOOTHING_IN_PIXELS = (1.5, 3)


def add_spect_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("SPECT")
    add = group.add_argument
    add(
        "--attenuation",
        metavar="IMAGE",
        help="a CT, or μ in 1/mm, on any grid (default: the CT in a study's folder)",
    )
    add("--no-attenuation", dest="attenuation", action="store_const", const=False, help="use none")
    add(
        "--scatter",
        action=argparse.BooleanOptionalAction,
        help="allow for the scatter that other energy windows show (the default)",
    )
    blur = group.add_mutually_exclusive_group().add_argument
    blur("--collimator", type=two_numbers, metavar="SIGMA0,SLOPE", help="the blur, in mm")
    blur(
        "--collimator-holes",
        type=two_or_three_numbers,
        metavar="WIDTH,LENGTH[,INTRINSIC]",
        help="the same from a data sheet, in mm (default intrinsic FWHM: 3.8)",
    )
    add(
        "--prefilter",
        choices=PREFILTERS,
        help="for the counts (default: auto for em-tv)",
    )
    add(
        "--smooth",
        type=float,
        metavar="MM",
        help="the FWHM of a Gaussian filter for the image (default: about 10, or 0 with -m)",
    )
    add("--sensitivity", type=float, metavar="CPS_PER_MBQ", help="write the image in Bq/mL")


def with_map(
    arguments: argparse.Namespace, scan: orc.Scan, is_corrected: bool
) -> tuple[orc.Scan, Element | None]:
    """The attenuation map on the image's grid, and the scan at the place where that map fits it.

    A study's CT settles a doubtful position even if the method makes no correction.
    """
    study = Path(arguments.file).expanduser()
    found = None
    if arguments.attenuation:
        found = read_attenuation(arguments.attenuation, scan._source)
    elif study.is_dir() and scan._place is not None and (is_corrected or scan._place.rivals):
        found = found_ct(study, scan._source)
    scan.notes["attenuation"] = "not corrected"
    if found is None:
        return scan, None
    A = scan.projector(arguments.size, arguments.pixel_size, attenuation=found[0])
    scan = replace(scan, _place=place_of(A.domain))
    if scan._place is not None:
        scan.notes["place"] = place_in_words(scan._place, how="it fits the attenuation map")
    if not is_corrected:
        return scan, None
    how = "given" if arguments.attenuation else "found; --attenuation overrides"
    scan.notes["attenuation"] = f"from {found[1]} ({how})"
    return scan, A.domain.element(A.attenuation)


def with_defaults(
    arguments: argparse.Namespace, scan: orc.Scan, options: dict[str, Any]
) -> dict[str, Any]:
    """The options, with those added that the command chooses."""
    options = dict(options)
    if options.get("scatter") and scan.scatter is None:
        raise InputError(
            "--scatter needs an energy window just below the photopeak, and there is none."
        )
    if scan.scatter is None or options.get("scatter") is False:
        scan.notes["scatter"] = "not corrected"
    if "sensitivity" in options:
        scan.calibration(options["sensitivity"])  # it may raise, so ask before the work
        if options["attenuation"] is None and arguments.attenuation is None:
            warn("Without --attenuation, the values in Bq/mL are too low inside a body.")
    if "smooth" in options:
        positive(options["smooth"], "--smooth", or_zero=True)

    if arguments.method is None:
        pixel = scan.geometry.det_partition.cell_sides[0]
        options.setdefault(
            "smooth", float(np.clip(_SMOOTHING, *pixel * np.array(_SMOOTHING_IN_PIXELS)))
        )
        if "n_iter" not in options:
            usual = min(max(len(scan.data) // _VIEWS_PER_SUBSET, 1), _MOST_SUBSETS)
            subsets = options.setdefault("subsets", usual)
            options["n_iter"] = math.ceil(_CLINICAL_UPDATES / max(subsets, 1))
    return options


def mlem(scan: orc.Scan, grid: Grid, **options: Any) -> orc.Result:
    return _reconstructed(_mlem, _MLEM_UPDATES, scan, grid, **options)


def em_tv(scan: orc.Scan, grid: Grid, **options: Any) -> orc.Result:
    return _reconstructed(orc.em_tv, _EM_TV_UPDATES, scan, grid, **options)


def _mlem(
    A: Operator,
    counts: Array,
    background: ArrayLike,
    prefilter: Prefilter = None,
    enclose: bool = True,
    **options: Any,
) -> orc.Result:
    likelihood = orc.PoissonLikelihood(A, prefiltered(A, counts, prefilter)[0], background)
    prepared = orc.prepare(likelihood, enclose=enclose)
    return reporting(orc.mlem(prepared.data, **options), enclosing_shape=prepared.enclosing_shape)


def _reconstructed(
    method: Callable[..., orc.Result],
    updates: int,
    scan: orc.Scan,
    grid: Grid,
    *,
    attenuation: ArrayLike | None = None,
    scatter: bool = True,
    collimator: tuple[float, float] | None = None,
    collimator_holes: tuple[float, ...] | None = None,
    smooth: float = 0,
    sensitivity: float | None = None,
    subsets: int = 1,
    **options: Any,
) -> orc.Result:
    from scipy.ndimage import gaussian_filter

    blur = _collimator(scan, collimator, collimator_holes)
    A = scan.projector(grid.shape, grid.spacing, collimator=blur)
    if attenuation is not None:
        A = orc.SPECTProjector(A.domain, A.geometry, attenuation=attenuation, collimator=blur)
    background = scan.scatter if scatter and scan.scatter is not None else 0
    options.setdefault("n_iter", math.ceil(updates / max(subsets, 1)))

    def finished(result: orc.Result) -> orc.Result:
        sigmas = smooth / FWHM_PER_SIGMA / A.domain.cell_sides
        image = gaussian_filter(result.image, sigmas)
        if sensitivity is None:
            return reporting(replace(result, image=image), smooth=smooth)
        result = replace(result, image=scan.calibration(sensitivity) * image)
        return reporting(result, smooth=smooth, sensitivity=sensitivity, unit="Bq/mL")

    try:
        return finished(method(A, scan.data, background=background, n_subsets=subsets, **options))
    except orc.Interrupted as stop:
        raise orc.Interrupted(finished(stop.result)) from None


def _collimator(
    scan: orc.Scan, blur: tuple[float, float] | None, holes: tuple[float, ...] | None
) -> orc.Collimator | None:
    if not (blur or holes):
        return None
    if scan.radius is None:
        raise InputError("--collimator needs the camera's distance from the axis. Give --radius.")
    if holes:
        more = {"intrinsic_fwhm": holes[2]} if len(holes) == 3 else {}
        return orc.Collimator.from_holes(
            holes[0], holes[1], scan.radius, energy=scan.energy, **more
        )
    return orc.Collimator(*blur, scan.radius) if blur else None
