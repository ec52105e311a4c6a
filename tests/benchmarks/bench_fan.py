"""The Fan case beside ASTRA's CPU projector."""

import numpy as np
from odl.applications import tomo

import odlrecon as orc
from tests.benchmarks.timing import peak_bytes, race
from tests.helpers import turn


def fan_case(views=655, pixels=512, curved=False):
    space = orc.image_space((pixels, pixels), 256 / pixels)
    geometry = orc.fan_beam(
        turn(views), 1024, 0.388, source_origin=1000, source_detector=1500, curved=curved
    )
    return orc.Projector(space, geometry)


def pair(A, x):
    return lambda: A.adjoint(A(x))


def run():
    import astra  # noqa: F401

    A = fan_case()
    x = A.domain.element(orc.phantoms.shepp_logan(256).image(A.domain))
    peer = tomo.RayTransform(A.domain, A.geometry, impl="astra_cpu")
    ours, theirs = race(pair(A, x), pair(peer, x))
    print(
        f"  forward + back: {ours:.3f} s, ASTRA {theirs:.2f} s: {theirs / ours:.1f} times as fast"
    )
    y, inverse = A(x), tomo.fbp_op(peer)
    ours, theirs = race(lambda: orc.fbp(A, y), lambda: inverse(y), rounds=2)
    print(
        f"  FBP, with our set-up: {ours:.3f} s, ODL's {theirs:.2f} s: {theirs / ours:.1f} times as "
        "fast"
    )
    parallel = orc.Projector(A.domain, orc.parallel_beam(turn(655), 1024, 0.388 / 1.5))
    flat, *others = race(pair(A, x), pair(parallel, x), pair(fan_case(curved=True), x))
    print(
        "  cost beside the flat fan: parallel {:.2f}, curved {:.2f}".format(
            *np.divide(others, flat)
        )
    )
    arrays = np.float32().nbytes * (A.domain.size + A.range.size)
    peak = peak_bytes(lambda: pair(fan_case(), x)())
    print(
        f"  peak memory, with set-up and results: {peak / arrays:.1f} times the image plus the data"
    )
