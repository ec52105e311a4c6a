"""The similarity filter beside a direct loop, and SPIR at the paper's size."""

import numpy as np

import odlrecon as orc
from odlrecon.operators.filters.similarity_kernels import multiply_directly
from odlrecon.operators.support.compiled import in_parallel
from odlrecon.studies.spir import Scanner
from tests.benchmarks.timing import peak_bytes, race


def run():
    scanner = Scanner()
    prior = scanner.full_scan(orc.phantoms.rods(61))
    A, y = scanner.scan(orc.phantoms.rods(47), 20)
    W, x = orc.SimilarityFilter(prior), A.domain.element(prior.image)
    guide, out = prior.image.astype(float) / W.h, np.empty(x.shape)

    def direct():
        in_parallel(lambda a, b: multiply_directly(guide, 20, x.data, a, b, out), 512, 1e9)

    ours, loop = race(lambda: W(x), direct, rounds=2)
    print(
        f"  W x: {1e3 * ours:.1f} ms, a threaded direct loop {loop:.2f} s: {loop / ours:.0f} times "
        "as fast"
    )
    print(
        "  building and applying W: "
        f"{peak_bytes(lambda: orc.SimilarityFilter(prior)(x)) / 1e6:.0f} MB"
    )
    spir, tv = race(lambda: orc.spir(A, y, prior), lambda: orc.tv(A, y), rounds=2)
    print(f"  spir at 512² and 20 views, W included: {spir:.1f} s, {spir / tv:.1f} times tv")
