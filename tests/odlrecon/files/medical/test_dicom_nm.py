import numpy as np
import pytest

import odlrecon as orc
from tests.dicom_files import write_dicom
from tests.emission_files import hottest, write_nm

pytestmark = pytest.mark.usefixtures("scratch")


@pytest.mark.parametrize(
    ("direction", "heads"), [("CW", "angles"), ("CC", "angles"), ("CW", "cosines")]
)
def test_dicom_nm(direction, heads):
    scan = orc.load(write_nm(direction, heads))
    assert hottest(scan) == pytest.approx([36, 18], abs=0.5)
    assert scan.radius[[14, 2]].tolist() == [140, 160]
    assert np.all(orc.load("scan.dcm", energy_window=2).data == 7)


def test_dicom_doubts_and_refusals():
    with pytest.warns(orc.ReconstructionWarning, match="evenly spread"):
        orc.load(write_nm(heads="nothing"))
    with pytest.raises(orc.InputError, match="no energy window 3"):
        orc.load(write_nm(), energy_window=3)
    with pytest.raises(orc.InputError, match="load_image"):
        orc.load(write_dicom("ct.dcm", np.ones((4, 4), np.int16), Modality="CT"))
