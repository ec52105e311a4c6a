"""The Cone case beside RTK's matched Joseph pair."""

import numpy as np

import odlrecon as orc
from tests.benchmarks.bench_fan import pair
from tests.benchmarks.timing import race
from tests.helpers import distance, turn


def cone_case():
    geometry = orc.cone_beam(turn(180), (192, 192), 1.5, source_origin=500, source_detector=750)
    return orc.Projector(orc.image_space((128,) * 3), geometry)


def run():
    import itk
    from itk import RTK

    A = cone_case()
    x = orc.phantoms.ellipse((50, 50, 40)).image(A.domain)
    geometry, kind = RTK.ThreeDCircularProjectionGeometry.New(), itk.Image[itk.F, 3]
    for degrees in range(0, 360, 2):
        geometry.AddProjection(500, 750, degrees)

    def image(array, spacing):
        result = itk.image_from_array(np.ascontiguousarray(array, np.float32))
        result.SetSpacing([spacing] * 3)
        result.SetOrigin([-spacing * (n - 1) / 2 for n in array.shape[::-1]])
        return result

    def apply(filter_type, target, source):
        step = filter_type[kind, kind].New()
        step.SetInput(0, target)
        step.SetInput(1, source)
        step.SetGeometry(geometry)
        step.Update()
        return step.GetOutput()

    def forward():
        return apply(
            RTK.JosephForwardProjectionImageFilter,
            image(np.zeros((180, 192, 192)), 1.5),
            image(x.swapaxes(1, 2), 1),
        )

    assert distance(itk.array_from_image(forward()).swapaxes(1, 2), A(x)) < 0.01, (
        "not the same scan"
    )
    ours, theirs = race(
        pair(A, x),
        lambda: apply(RTK.JosephBackProjectionImageFilter, image(0 * x, 1), forward()),
        rounds=2,
    )
    print(f"  forward + back: {ours:.2f} s, RTK {theirs:.1f} s: {theirs / ours:.1f} times as fast")
