"""Guo's 50 iterations of POCS-TV, beside as many sweeps of ASTRA's CPU ART."""

from odl.applications.tomo.backends import astra_setup

import odlrecon as orc
from odlrecon.studies.limited_angle import paper_projector
from tests.benchmarks.timing import race


def run():
    A = paper_projector()
    y = A(orc.phantoms.shepp_logan(200).image(A.domain))
    (ours,) = race(lambda: orc.pocs_tv(A, y, orc.symmetric_start(A, y)), rounds=2)
    print(f"  the symmetric start and 50 iterations: {ours:.1f} s")

    import astra

    volume = astra_setup.astra_volume_geometry(A.domain, "cpu")
    rays = astra_setup.astra_projection_geometry(A.geometry, "cpu")
    config = astra.astra_dict("ART") | {
        "ProjectorId": astra.create_projector("line_fanflat", rays, volume),
        "ProjectionDataId": astra.data2d.create("-sino", rays, y.data),
        "ReconstructionDataId": astra.data2d.create("-vol", volume),
    }
    algorithm, sweep = astra.algorithm.create(config), orc.ARTSweep(A, y)
    ours, theirs = race(
        lambda: sweep(A.domain.zero()), lambda: astra.algorithm.run(algorithm, y.size)
    )
    print(
        f"  one sweep: {ours:.3f} s, ASTRA's ART {theirs:.3f} s: {theirs / ours:.1f} times as fast"
    )
