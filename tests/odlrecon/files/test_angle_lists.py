from pathlib import Path

import numpy as np
import pytest

import odlrecon as orc
from odlrecon.files.angle_lists import read_angles

pytestmark = pytest.mark.usefixtures("scratch")
NUMBERS = ["0", "1.5", "3", "4.5", "-6.25"]
ANGLE_LISTS = [
    *(
        separator.join(NUMBERS)
        for separator in ["\n", "\r\n", "\r", ",", ", ", ";", "\t", " ", "\n\n"]
    ),
    *(separator.join(NUMBERS).replace(".", ",") for separator in ["\n", ";", "\t", " ", "; "]),
    "Scan 12, March\n\nangle (°)\n" + "°\n".join(NUMBERS).replace("-", "−") + "\n# end\n",
    "index,angle\n" + "\n".join(f'{n},"{x}"' for n, x in enumerate(NUMBERS)),
    "time;Winkel;mA\n" + "\n".join(f"9;{x};80".replace(".", ",") for x in NUMBERS),
    "theta [rad]\n" + "\n".join(f"{np.deg2rad(float(x)):.12e}" for x in NUMBERS),
]


@pytest.mark.parametrize("text", ANGLE_LISTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_angle_lists(text, encoding):
    Path("angles.txt").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(
        np.rad2deg(read_angles(Path("angles.txt"))), np.array(NUMBERS, float)
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,0\n1,0\n2,0", [0, 1, 2]),
        ("0,0\n1,2\n2,4\n3,6", [0, 2, 4, 6]),
        ("1\n2\nx\n4", "Line 3"),
        ("5 1\n7 0", "several columns"),
        ("angle", "no angles"),
        ("n,angle,note\n0,5,ok\n1,7.5,\n2,9,ok", [5, 7.5, 9]),
        ("n,angle\n0,NaN\n1,2\n2,4", "Line 2 .* 'NaN'"),
        ("n,angle\n0,1\n1,2\nTotal,3", "Line 4"),
        ("n,angle\n0,\n1,\n2,", "Line 2"),
    ],
)
def test_doubtful_angle_lists(text, expected):
    (path := Path("angles.txt")).write_text(text)
    if isinstance(expected, str):
        with pytest.raises(orc.InputError, match=expected):
            read_angles(path)
    else:
        np.testing.assert_allclose(np.rad2deg(read_angles(path)), expected)
