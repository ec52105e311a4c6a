"""Reconstruct a scan file, and write the image."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import odlrecon as orc
from odlrecon.command import spect
from odlrecon.command.cluster import cluster
from odlrecon.command.noise_options import add_noise_arguments, check_noise_arguments, noise_map
from odlrecon.command.recipes import EMISSION_METHODS, METHODS, grid_of_prior
from odlrecon.command.record import has_record, record_path, write_record
from odlrecon.command.scan_options import (
    Grid,
    add_scan_arguments,
    bounds,
    number_or_auto,
    scan_overrides,
)
from odlrecon.command.slabs.budget import budget_of
from odlrecon.command.slabs.journal import Journal
from odlrecon.command.slabs.run import add_slab_arguments, job_for_slabs, run_slabs
from odlrecon.command.slabs.work import Job
from odlrecon.files.images import stored_image
from odlrecon.files.output import unused_name, writable
from odlrecon.files.readers import read
from odlrecon.files.saving import SUFFIXES, image_path
from odlrecon.files.settings import Settings, flag, table
from odlrecon.files.steps.scan_grid import scan_grid
from odlrecon.files.survey import Survey
from odlrecon.methods.designs.by_name import DESIGNS
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.tomography.filtered_back_projection import FILTERS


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
    add_slab_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    output, suffix = image_path(_checked_outputs(arguments), overwrite=True)
    if arguments.noise_map is None and (arguments.photons, arguments.samples) != (None, None):
        raise InputError("--photons and --samples need --noise-map FILE.")
    budget = budget_of(arguments)
    overrides = scan_overrides(arguments)
    if arguments.method in EMISSION_METHODS and arguments.emission is None:
        overrides["emission"] = True
    settings = Settings(overrides)
    stored = read(arguments.file, settings)
    _checked_outputs(arguments, stored.files)
    name = arguments.method or ("mlem" if settings.get("emission") else "fbp")
    options = _method_options(arguments, name)
    # A scan that may fit in the budget is read once, and not in parts.
    is_small = METHODS[name].needs.ray * math.prod(stored.data.shape) < budget
    survey = Survey(stored.in_memory() if is_small else stored, settings)
    grid = Grid(arguments.size, arguments.pixel_size)
    if "prior" in METHODS[name].flags:
        grid = grid_of_prior(options.get("prior"), grid, survey.geometry)
        options["prior"] = options["prior"].values
    job = Job(survey, scan_grid(survey.geometry, grid.shape, grid.spacing), name, options)

    if sliced := job_for_slabs(job, arguments, output, suffix, budget):
        survey.corrections.recording = stored
        print(table(settings.notes), flush=True)
        journal = Journal(output, suffix, job.space)
        with journal.locked(), cluster(arguments.scheduler) as client:
            result, slabs = run_slabs(sliced, arguments, journal, budget, client)
        print(f"{name}: {result.summary()}")
        _report(output, arguments, settings.notes, name, result, slabs=slabs)
    else:
        scan = survey.scan()
        del survey, job  # and with them the stored values
        _run_whole(arguments, output, suffix, scan, grid, name, options)


def _run_whole(
    arguments: argparse.Namespace,
    output: Path,
    suffix: str,
    scan: orc.Scan,
    grid: Grid,
    name: str,
    options: dict[str, Any],
) -> None:
    if arguments.noise_map:
        check_noise_arguments(arguments, scan)
    if "prior" in options:
        options["prior"] = orc.load_image(arguments.prior)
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
        _report(path, arguments, scan.notes, name, result)

    with cluster(arguments.scheduler) as client:
        try:
            result = METHODS[name].run(scan, grid, **options)
        except orc.Interrupted as stop:
            stem = output.name[: -len(suffix)]
            write(unused_name(output.with_name(f"{stem}-interrupted{suffix}")), stop.result)
            raise
        print(f"{name}: {result.summary()}")
        write(output, result)
        if arguments.noise_map:
            executor = None if client is None else client.get_executor()
            std = noise_map(arguments, name, scan, grid, options, result, executor)
            print(f"Wrote {orc.save(arguments.noise_map, std, overwrite=arguments.force)}")


def _report(
    path: Path,
    arguments: argparse.Namespace,
    notes: dict[str, str],
    name: str,
    result: orc.Result,
    **more: object,
) -> None:
    write_record(path, arguments.words, notes, name, result, **more)
    size = " × ".join(map(str, result.shape))
    sides = [f"{side:.4g}" for side in result.space.cell_sides]
    print(
        f"Wrote {path}: {size} pixels of {sides[0] if len(set(sides)) == 1 else ' × '.join(sides)}"
    )


def _checked_outputs(arguments: argparse.Namespace, frames: Sequence[Path] = ()) -> Path:
    """The image's path. All outputs are checked now, so that a long run is not wasted."""
    names = [name for name in (arguments.output, arguments.noise_map) if name is not None]
    paths = [image_path(name, overwrite=arguments.force)[0] for name in names]
    left_over = not paths[0].exists() and has_record(paths[0])
    writable(record_path(paths[0]), overwrite=arguments.force or left_over)
    inputs = [arguments.file, arguments.prior, arguments.attenuation, arguments.angles]
    inputs += [arguments.flat, arguments.dark, *frames]
    taken = {Path(name).resolve() for name in inputs if isinstance(name, str | Path)}
    for path in paths:
        if path.resolve() in taken:
            raise InputError(
                f"{path} is an input or the other output, which is never replaced. Use another "
                "name."
            )
        taken.add(path.resolve())
    return paths[0]


def _method_options(arguments: argparse.Namespace, method: str) -> dict[str, Any]:
    """The method's flags that were given, with the prior image opened."""
    flags = set().union(*(other.flags for other in METHODS.values()))
    given = vars(arguments)
    options = {name: given[name] for name in flags if given[name] is not None}
    if stray := sorted(set(options) - METHODS[method].flags):
        owners = [name for name, other in METHODS.items() if stray[0] in other.flags]
        raise InputError(
            f"{flag(stray[0])} has no effect on {method}. Use -m {' or '.join(owners)}."
        )
    if "prior" in options:
        options["prior"] = stored_image(options["prior"])
    return options
