"""Reconstruct a scan file, and write the image."""

import argparse
from pathlib import Path
from typing import Any

import odlrecon as orc
from odlrecon.command.recipes import EMISSION_METHODS, METHODS, Grid
from odlrecon.command.scan_options import (
    add_scan_arguments,
    number_or_auto,
    scan_overrides,
    two_numbers,
)
from odlrecon.files.saving import SUFFIXES, image_path
from odlrecon.files.settings import flag
from odlrecon.methods.em_tv import PREFILTERS
from odlrecon.operators.errors import InputError
from odlrecon.operators.filtered_back_projection import FILTERS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="OUT", help=f"the image: {' '.join(SUFFIXES)}")
    add("--force", action="store_true", help="replace OUT if it exists")
    add_scan_arguments(parser)
    add = parser.add_argument_group("the reconstruction").add_argument
    add("-m", "--method", choices=METHODS, help="default: fbp, or mlem for SPECT")
    add(
        "--size",
        type=int,
        metavar="N",
        help="N × N pixels across the field (default: one per cell)",
    )
    add("--pixel-size", type=float, metavar="MM")
    add("--filter", choices=FILTERS, help="of fbp (default: ram-lak)")
    add("--weight", type=number_or_auto, help="of the penalty, or auto (default)")
    add(
        "--prior",
        metavar="IMAGE",
        help="for spir and piccs: a full scan's image, which sets the grid",
    )
    add("--start", choices=("zero", "fbp", "symmetric"), help="of pocs-tv (default: zero)")
    add("--attenuation", metavar="IMAGE", help="for SPECT: μ in 1/mm, on the image's grid")
    add("--collimator", type=two_numbers, metavar="SIGMA0,SLOPE", help="for SPECT: the blur")
    add("--prefilter", choices=PREFILTERS, help="of the counts (default: combined for em-tv)")
    add("--subsets", type=int, metavar="N", help="ordered subsets")
    add("--n-iter", type=int, metavar="N", help="the most iterations")


def run(arguments: argparse.Namespace) -> None:
    output, _ = image_path(arguments.output, overwrite=arguments.force)
    if output.exists() and Path(arguments.file).exists() and output.samefile(arguments.file):
        raise InputError("OUT is the scan itself, which is never replaced. Use another name.")
    overrides = scan_overrides(arguments)
    if arguments.method in EMISSION_METHODS and arguments.emission is None:
        overrides["emission"] = True
    scan = orc.load(arguments.file, **overrides)
    name = arguments.method or ("mlem" if scan.emission else "fbp")
    options = _method_options(arguments, name)
    print(scan, flush=True)
    result = METHODS[name][0](scan, Grid(arguments.size, arguments.pixel_size), **options)
    orc.save(output, result, overwrite=arguments.force)
    print(f"{name}: {result.summary()}")
    size = " × ".join(map(str, result.shape))
    print(f"Wrote {output}: {size} pixels of {result.space.cell_sides[0]:.4g}")


def _method_options(arguments: argparse.Namespace, method: str) -> dict[str, Any]:
    flags = set().union(*(names for _, names in METHODS.values()))
    options = {name: value for name in flags if (value := getattr(arguments, name)) is not None}
    if stray := sorted(set(options) - METHODS[method][1]):
        owners = [name for name, (_, names) in METHODS.items() if stray[0] in names]
        raise InputError(
            f"{flag(stray[0])} has no effect on {method}. Use -m {' or '.join(owners)}."
        )
    return options
