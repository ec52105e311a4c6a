"""The flags of ``odlrecon reconstruct`` for a noise map, and the runs that make the map."""

from __future__ import annotations

import argparse
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import odlrecon as orc
from odlrecon.command.recipes import METHODS
from odlrecon.command.scan_options import Grid
from odlrecon.operators.support.errors import InputError, collecting
from odlrecon.operators.support.types import Array, ArrayLike
from odlrecon.operators.support.validation import positive, whole

_SAMPLES = 32


def add_noise_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a map of the noise").add_argument
    add("--noise-map", metavar="FILE", help="also write each pixel's standard deviation")
    add(
        "--photons",
        type=float,
        metavar="N",
        help="the mean count of a ray through air (default: from the noise)",
    )
    add(
        "--samples",
        type=int,
        metavar="N",
        help=f"how many noisy reconstructions (default: {_SAMPLES})",
    )


def check_noise_arguments(arguments: argparse.Namespace, scan: orc.Scan) -> None:
    if scan.emission and arguments.photons is not None:
        raise InputError("--noise-map takes no --photons for SPECT counts.")
    if not scan.emission and arguments.photons is None and scan.photons is None:
        raise InputError(
            "--noise-map needs --photons, because the noise in these data does not show it."
        )
    if arguments.photons is not None:
        positive(arguments.photons, "--photons")
    if arguments.samples is not None:
        whole(arguments.samples, "--samples")


def noise_map(
    arguments: argparse.Namespace,
    name: str,
    scan: orc.Scan,
    grid: Grid,
    options: dict[str, Any],
    result: orc.Result,
    executor: Executor | None,
) -> orc.Result:
    """Each pixel's standard deviation, from repeating the method on data with fresh noise.

    If the first run converged, the repeats start from its image. Otherwise they start as it did.
    """
    method = METHODS[name]
    warm = method.converges and result.stop_reason != "iteration limit"
    again = dict(options)
    if "n_iter" in method.flags:
        again["progress"] = False
    # Reuse what the first run chose. The exception is a run that stopped early: its automatic
    # weight came with its own start, so the repeats must choose both again.
    if warm or not method.converges:
        again |= {key: result.parameters[key] for key in method.chooses}

    def reconstruct(y: Array, x0: ArrayLike | None) -> orc.Result:
        if x0 is None:
            return result
        start = {"x0": x0} if warm else {}
        with collecting():  # the first run has shown the warnings
            return method.run(replace(scan, data=y), grid, **again, **start)

    n = arguments.samples or _SAMPLES
    centered = n > 1 and not method.linear
    projector = None
    if centered and warm:
        projector = scan.projector(result.shape, result.space.cell_sides)
    try:
        maps = orc.noise_maps(
            reconstruct,
            scan.data,
            arguments.photons or scan.photons,
            n=n,
            centered=centered,
            projector=projector,
            seed=0,
            executor=executor,
            keep=False,
        )
    except RuntimeError as error:
        raise InputError(str(error)) from error
    return orc.Result(image=maps.std, space=result.space)
