"""One sinogram, for the tests of reading and preprocessing."""

import odlrecon as orc
from tests.helpers import beam, blobs, turn

SPACE = orc.image_space((96, 96))
FAN = {"det_spacing": 1.5, "source_origin": 150, "source_detector": 225}


def sinogram(kind="parallel", angles=None, offset=0.0):
    geometry = beam(kind, turn(60) if angles is None else angles, offset=offset)
    return orc.simulate.line_integrals(orc.Projector(SPACE, geometry), blobs())
