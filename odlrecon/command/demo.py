"""Simulate a noisy scan of 40 views, reconstruct it by FBP and TV, and write a picture."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

import odlrecon as orc
from odlrecon.display.figures import new_figure, to_png
from odlrecon.display.show import draw
from odlrecon.files.output import replacing, unused_name, writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="OUT", help="the PNG file (default: demo.png)")
    parser.add_argument("--force", action="store_true", help="replace OUT if it exists")


def run(arguments: argparse.Namespace) -> None:
    default = Path("demo.png") if arguments.force else unused_name(Path("demo.png"))
    output = writable(arguments.output or default, overwrite=arguments.force)
    if output.suffix.lower() != ".png":
        raise orc.InputError(f"The demo writes a PNG, so {output} must end in .png.")

    space = orc.image_space((256, 256), 0.8)
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    A = orc.Projector(space, orc.fan_beam(angles, 400, 0.8, source_origin=600, source_detector=900))
    head = orc.phantoms.shepp_logan(200, value=0.05)
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, head), photons=1e5, seed=0)
    truth = head.image(space)
    results = {"FBP": orc.fbp(A, y), "TV": orc.tv(A, y)}

    titles = ["Phantom"]
    for name, result in results.items():
        error = orc.metrics.relative_error(result, truth)
        psnr = orc.metrics.psnr(result, truth)
        titles.append(f"{name}, 40 views\nerror {error:.1%}, PSNR {psnr:.1f} dB")
        print(f"{name}: relative error {error:.1%}, PSNR {psnr:.1f} dB ({result.summary()})")
    figure = new_figure()
    draw(figure, [truth, *results.values()], titles=titles, window=(0, 0.025))
    with replacing(output) as temporary:
        temporary.write_bytes(to_png(figure, dpi=100))
    print(f"Wrote {output}")
