"""The Wide case: the Fourier model beside the footprint model, and FBP beside Algotom's."""

import numpy as np

import odlrecon as orc
from tests.benchmarks.bench_fan import pair
from tests.benchmarks.timing import race
from tests.helpers import distance, turn


def run():
    from algotom.rec.reconstruction import fbp_reconstruction

    space, angles = orc.image_space((2048, 2048)), turn(1500, 180)
    geometry = orc.parallel_beam(angles, 2048, 1)
    A, F = (orc.Projector(space, geometry, model=model) for model in ("footprint", "fourier"))
    head = orc.phantoms.shepp_logan(2048, value=0.002)
    x, y = space.element(head.image(space, oversample=2)), orc.simulate.line_integrals(A, head)
    errors = [100 * distance(B(x), y) for B in (F, A)]
    print("  error against closed forms: {:.2f} %, and {:.2f} % for the footprints".format(*errors))
    u, v = (np.random.default_rng(0).random(s.shape, "float32") for s in (F.domain, F.range))
    products = [np.sum(a * b, dtype=float) for a, b in [(F @ u, v), (u, F.T @ v)]]
    print(f"  dot test: {abs(products[0] / products[1] - 1):.0e}")
    ours, theirs = race(pair(F, x), pair(A, x), rounds=2)
    print(
        f"  forward + back: {ours:.2f} s, footprints {theirs:.1f} s: {theirs / ours:.1f} times as fast"
    )

    def algotom():
        return fbp_reconstruction(
            y, 1023.5, angles=angles, filter_name=None, apply_log=False, gpu=False
        )

    ours, theirs = race(lambda: orc.fbp(A, y), algotom, rounds=2)
    print(f"  FBP: {ours:.2f} s, Algotom's {theirs:.1f} s: {theirs / ours:.1f} times as fast")
    inside = np.hypot(*space.meshgrid) < 1000
    errors = [
        distance(image[inside], x.data[inside])
        for image in (orc.fbp(A, y).image, algotom().T[:, ::-1])
    ]
    print("  its error: {:.3f}, Algotom's {:.3f}".format(*errors))
