import numpy as np
import pytest

import odlrecon as orc
from odlrecon.studies.spir import Scanner
from tests.helpers import beam, blobs, dense, turn


@pytest.fixture(scope="module")
def short_scan():
    A = orc.Projector(
        orc.image_space((28, 28), 2.6, dtype="float64"), beam("flat", turn(44, 220), 56, 2)
    )
    return A, 1e4 * np.exp(-2 * A(blobs().image(A.domain)).data), dense(A)


@pytest.fixture(scope="module")
def rods():
    scanner, phantom = Scanner(4), orc.phantoms.rods(47)
    return (
        *scanner.scan(phantom, 20),
        scanner.full_scan(orc.phantoms.rods(61)),
        phantom.image(scanner.space),
    )
