"""Reconstruct a scan file, and write the image."""

import argparse
from pathlib import Path

import odlrecon as orc
from odlrecon.command.recipes import METHODS, Grid
from odlrecon.command.scan_options import add_scan_arguments, number_or_auto, scan_overrides
from odlrecon.files.saving import SUFFIXES, image_path
from odlrecon.files.settings import flag
from odlrecon.operators.errors import InputError
from odlrecon.operators.filtered_back_projection import FILTERS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="OUT", help=f"the image: {' '.join(SUFFIXES)}")
    add("--force", action="store_true", help="replace OUT if it exists")
    add_scan_arguments(parser)
    add = parser.add_argument_group("the reconstruction").add_argument
    add("-m", "--method", choices=METHODS, default="fbp", help="default: fbp")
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
    add("--n-iter", type=int, metavar="N", help="the most iterations")


def run(arguments: argparse.Namespace) -> None:
    output, _ = image_path(arguments.output, overwrite=arguments.force)
    if output.exists() and Path(arguments.file).exists() and output.samefile(arguments.file):
        raise InputError("OUT is the scan itself, which is never replaced. Use another name.")
    method, takes = METHODS[arguments.method]
    flags = set().union(*(names for _, names in METHODS.values()))
    options = {name: value for name in flags if (value := getattr(arguments, name)) is not None}
    if stray := sorted(set(options) - takes):
        owners = [name for name, (_, names) in METHODS.items() if stray[0] in names]
        raise InputError(
            f"{flag(stray[0])} has no effect on {arguments.method}. Use -m {' or '.join(owners)}."
        )

    scan = orc.load(arguments.file, **scan_overrides(arguments))
    print(scan, flush=True)
    result = method(scan, Grid(arguments.size, arguments.pixel_size), **options)
    orc.save(output, result, overwrite=arguments.force)
    print(f"{arguments.method}: {result.summary()}")
    size = " × ".join(map(str, result.shape))
    print(f"Wrote {output}: {size} pixels of {result.space.cell_sides[0]:.4g}")
