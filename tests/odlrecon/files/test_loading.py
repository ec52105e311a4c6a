import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import blobs, distance, turn
from tests.sinograms import FAN, SPACE, sinogram

pytestmark = pytest.mark.usefixtures("scratch")


def test_a_clockwise_scan_is_sorted_and_the_wrong_sense_is_warned_of():
    np.save("scan.npy", sinogram("flat", turn(60, start=6))[::-1])
    scan = orc.load("scan.npy", arc=-2 * np.pi, **FAN)
    assert distance(scan.projector()(blobs().image(SPACE)), scan.data) < 0.01
    with pytest.warns(orc.ReconstructionWarning, match="other way"):
        orc.load("scan.npy", arc=2 * np.pi, **FAN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"emission": True}, "no angles"),
        ({"axes": "view,row"}, "must name the 2 axes"),
        ({"axes": "vc", "transposed": True}, "not both"),
        ({"flat": np.ones(5)}, "flat frames have shape"),
        ({"tilt": 0.1}, "several rows"),
        ({"angles": turn(7)}, "7 angles for 60 views"),
        ({"arc": 3, "angles": turn(60)}, "not both"),
        ({"arc": 3, "geometry": "fan", "source_origin": 9}, "--source-detector and --det-spacing"),
        ({"arc": 3, "geometry": "parallel", "source_origin": 9}, "no source distances"),
        ({"arc": 3, "center": 200}, "from 0 to 95"),
        ({"arc": 3, "centre": 40}, "no option 'centre'"),
        ({"arc": 3, "every": 0}, "every"),
        ({"arc": 3, "rows": 4}, "rows"),
    ],
)
def test_what_is_missing_or_wrong_is_named(options, message):
    np.save("scan.npy", sinogram())
    with pytest.raises(orc.InputError, match=message):
        orc.load("scan.npy", **options)
