"""The Stack case: slices together and one by one, and default `tv` beside svmbir's default."""

import tempfile

import numpy as np

import odlrecon as orc
from odlrecon.operators.support.compiled import thread_count
from tests.benchmarks import jobs
from tests.benchmarks.bench_fan import pair
from tests.benchmarks.timing import race
from tests.helpers import distance, turn


def run():
    flat = orc.Projector(orc.image_space((256, 256)), orc.parallel_beam(turn(180, 180), 256, 1))
    for slices in (16, 32):
        space = orc.image_space((256, 256, slices))
        A = orc.Projector(space, orc.parallel_beam(turn(180, 180), (256, slices), 1))
        together, alone = race(pair(A, space.one()), pair(flat, flat.domain.one()), budget=0.3)
        print(
            f"  {slices} slices cost {together / (slices * alone):.2f} times as much as one by one"
        )

    import svmbir

    A, y, truth = jobs.stack()
    images = {}
    with tempfile.TemporaryDirectory() as cache:

        def peer():
            views = np.ascontiguousarray(y.swapaxes(1, 2))
            options = {"num_threads": thread_count(), "svmbir_lib_path": cache, "verbose": 0}
            images["svmbir"] = svmbir.recon(views, turn(180, 180), **options).T

        peer()  # computes its matrix
        ours, theirs = race(lambda: images.update(ours=orc.tv(A, y)), peer, rounds=2)
    print(f"  tv: {ours:.1f} s, svmbir {theirs:.1f} s: {theirs / ours:.1f} times as fast")
    turned = min(distance(np.rot90(images["svmbir"], k), truth) for k in range(4))
    print(f"  relative error: {distance(images['ours'], truth):.3f}, svmbir's {turned:.3f}")
