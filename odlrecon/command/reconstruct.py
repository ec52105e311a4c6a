"""Reconstruct a scan file, and write the image."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

import odlrecon as orc
from odlrecon.command import spect
from odlrecon.command.noise_options import (
    add_noise_arguments,
    check_noise_arguments,
    cluster,
    noise_map,
)
from odlrecon.command.recipes import EMISSION_METHODS, METHODS
from odlrecon.command.scan_options import (
    Grid,
    add_scan_arguments,
    bounds,
    number_or_auto,
    scan_overrides,
)
from odlrecon.files.output import replacing, unused_name, writable
from odlrecon.files.saving import SUFFIXES, image_path
from odlrecon.files.settings import flag
from odlrecon.methods.pwls import DESIGNS
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.tomography.filtered_back_projection import FILTERS

_RECORD_FORMAT = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="OUT", help=f"the image: {' '.join(SUFFIXES)}")
    add("--force", action="store_true", help="replace OUT if it exists")
    add_scan_arguments(parser)
    add = parser.add_argument_group("the reconstruction").add_argument
    add("-m", "--method", choices=METHODS, help="default: fbp, or smoothed OSEM for SPECT")
    add(
        "--size",
        type=int,
        metavar="N",
        help="N × N pixels across the field (default: one per cell)",
    )
    add("--pixel-size", type=float, metavar="MM", help="the width of a pixel")
    add("--filter", choices=FILTERS, help="the filter of fbp (default: ram-lak)")
    add("--weight", type=number_or_auto, help="the factor on the penalty, or auto (default)")
    add(
        "--prior",
        metavar="IMAGE",
        help="for spir and piccs: a full scan's image, which sets the grid",
    )
    add(
        "--start",
        choices=("zero", "fbp", "symmetric"),
        help="the first image of pocs-tv (default: zero)",
    )
    add("--design", choices=DESIGNS, help="the penalty design of pwls (default: r-reg)")
    add("--fwhm", type=float, metavar="MM", help="the resolution of pwls (default: two pixels)")
    add("--subsets", type=int, metavar="N", help="the number of ordered subsets")
    add("--n-iter", type=int, metavar="N", help="the most iterations")
    add(
        "--bounds",
        type=bounds,
        metavar="LOW,HIGH",
        help="the lowest and highest value; none is no limit (default: 0,none)",
    )
    add(
        "--enclose",
        action=argparse.BooleanOptionalAction,
        help="allow for matter outside the grid (the default)",
    )
    spect.add_spect_arguments(parser)
    add_noise_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    output = _checked_outputs(arguments)
    overrides = scan_overrides(arguments)
    if arguments.method in EMISSION_METHODS and arguments.emission is None:
        overrides["emission"] = True
    scan = orc.load(arguments.file, **overrides)
    name = arguments.method or ("mlem" if scan.emission else "fbp")
    options = _method_options(arguments, name)
    check_noise_arguments(arguments, scan)
    if name in EMISSION_METHODS:
        scan, options["attenuation"] = spect.with_map(
            arguments, scan, arguments.attenuation is not False
        )
        options = spect.with_defaults(arguments, scan, options)
    elif scan.emission:
        scan, _ = spect.with_map(arguments, scan, is_corrected=False)
        scan.notes["scatter"] = "not corrected"
    print(scan, flush=True)

    def write(path: Path, result: orc.Result) -> None:
        orc.save(path, result, overwrite=arguments.force)
        with replacing(_record_path(path)) as temporary:
            temporary.write_text(_record(arguments, name, scan, result), encoding="utf-8")
        size = " × ".join(map(str, result.shape))
        sides = [f"{side:.4g}" for side in result.space.cell_sides]
        print(
            f"Wrote {path}: {size} pixels of {sides[0] if len(set(sides)) == 1 else ' × '.join(sides)}"
        )

    with cluster(arguments.scheduler) as executor:
        try:
            result = METHODS[name].run(scan, Grid(arguments.size, arguments.pixel_size), **options)
        except orc.Interrupted as stop:
            _, suffix = image_path(output, overwrite=True)
            stem = output.name[: -len(suffix)]
            write(unused_name(output.with_name(f"{stem}-interrupted{suffix}")), stop.result)
            raise
        print(f"{name}: {result.summary()}")
        write(output, result)
        if arguments.noise_map:
            std = noise_map(arguments, name, scan, options, result, executor)
            print(f"Wrote {orc.save(arguments.noise_map, std, overwrite=arguments.force)}")


def _checked_outputs(arguments: argparse.Namespace) -> Path:
    """The image's path. All outputs are checked now, so that a long run is not wasted."""
    names = [name for name in (arguments.output, arguments.noise_map) if name is not None]
    paths = [image_path(name, overwrite=arguments.force)[0] for name in names]
    left_over = not paths[0].exists() and _is_record(paths[0])
    writable(_record_path(paths[0]), overwrite=arguments.force or left_over)
    inputs = [arguments.file, arguments.prior, arguments.attenuation, arguments.angles]
    inputs += [arguments.flat, arguments.dark]
    taken = {Path(name).resolve() for name in inputs if isinstance(name, str)}
    for path in paths:
        if path.resolve() in taken:
            raise InputError(
                f"{path} is an input or the other output, which is never replaced. Use another "
                "name."
            )
        taken.add(path.resolve())
    return paths[0]


def _method_options(arguments: argparse.Namespace, method: str) -> dict[str, Any]:
    """The method's flags that were given, with the prior image loaded."""
    flags = set().union(*(other.flags for other in METHODS.values()))
    given = vars(arguments)
    options = {name: given[name] for name in flags if given[name] is not None}
    if stray := sorted(set(options) - METHODS[method].flags):
        owners = [name for name, other in METHODS.items() if stray[0] in other.flags]
        raise InputError(
            f"{flag(stray[0])} has no effect on {method}. Use -m {' or '.join(owners)}."
        )
    if "prior" in options:
        options["prior"] = orc.load_image(options["prior"])
    return options


def _record_path(image: Path) -> Path:
    return image.with_name(image.name + ".json")


def _is_record(image: Path) -> bool:
    """Whether the JSON file beside an image is one of ours, left over from a deleted image."""
    try:
        return "odlrecon" in json.loads(_record_path(image).read_text(encoding="utf-8"))
    except (OSError, ValueError, TypeError):
        return False


def _record(arguments: argparse.Namespace, method: str, scan: orc.Scan, result: orc.Result) -> str:
    """The JSON text that says how an image was made."""
    record = {
        "format": _RECORD_FORMAT,
        "odlrecon": orc.__version__,
        "command": ["odlrecon", *arguments.words],
        "scan": scan.notes,
        "method": method,
        "parameters": {
            name: v for name, v in result.parameters.items() if not isinstance(v, np.ndarray)
        },
        "iterations": result.n_iter,
        "stop_reason": result.stop_reason,
        "shape": result.shape,
        "spacing": result.space.cell_sides.tolist(),
    }
    return json.dumps(record, indent=2, ensure_ascii=False) + "\n"
