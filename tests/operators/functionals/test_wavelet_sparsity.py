import numpy as np
import odl
import pytest
import pywt

import odlrecon as orc
from tests.helpers import distance, random


@pytest.mark.parametrize("shape", [(64, 32), (32, 32, 32)])
def test_wavelets_agree_with_pywavelets(shape):
    space = orc.image_space(shape, 0.5, dtype="float64")
    f, x = orc.WaveletSparsity(space, levels=2, eps=0), random(space)
    coarse, *details = pywt.wavedecn(x, "db4", "periodization", 2)
    assert f(x) == pytest.approx(
        sum(np.abs(band).sum() for level in details for band in level.values())
    )
    shrunk = [
        {key: pywt.threshold(band, 0.01 / space.cell_volume) for key, band in level.items()}
        for level in details
    ]
    assert (
        distance(f.proximal(0.01)(x), pywt.waverecn([coarse, *shrunk], "db4", "periodization"))
        < 1e-10
    )


@pytest.mark.parametrize("shape", [(37, 50), (5, 1), (9, 13, 7)])
def test_wavelets_are_orthogonal_at_any_size_and_spare_a_constant(shape):
    f = orc.WaveletSparsity(odl.rn(shape), eps=0, levels=3)
    details = f._analysis(random(f.domain))
    assert distance(f._analysis(f._synthesis(details, float)), details) < 1e-10
    assert f(f.domain.one()) < 1e-9
    with pytest.raises(orc.InputError, match="orthogonal"):
        orc.WaveletSparsity(f.domain, "bior2.2")
