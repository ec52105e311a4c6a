from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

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
    *(
        top + "".join(f"{n},{x},view_{n}.tif\n" for n, x in enumerate(NUMBERS))
        for top in [
            "Angles of scan 12,,\n,,\nExposure,0.5,\nindex,angle,file\n",
            "sep=,\nFrame,Stage,Image\nindex,angle,file\n,(deg),\n",
        ]
    ),
    "# time angle mA\n" + "\n".join(f"{n * n} {x} {80 + n}" for n, x in enumerate(NUMBERS)),
    "phi,theta,psi\n" + "\n".join(f"0,0,{x}" for x in NUMBERS),
    "Euler angles\n" + "\n".join(f"0 {x} 0" for x in NUMBERS),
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
        ("(20.0)\n0\n20", "minus"),
        ("# angle list\n0 5\n1 7\n2 9", [5, 7, 9]),
        ("0 -60 0\n1 0 0\n0 60 0", "2 of them vary"),
        ("phi,theta,psi\n0,-60,0\n1,0,0\n0,60,0", "2 of them vary"),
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


def test_angles_among_the_variables_of_a_file():
    degrees = np.array(NUMBERS, float) * 10
    euler = degrees[:, None] * [0, 1, 0]
    scipy.io.savemat("struct.mat", {"scan": {"sino": np.ones((5, 9)), "angles": degrees, "kV": 80}})
    scipy.io.savemat("alone.mat", {"x": euler, "note": "tilts"})
    np.savez("named.npz", times=np.arange(5), anglesRad=np.deg2rad(degrees))
    np.save("rows.npy", euler.T)
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        file["angles"] = euler.T
    with h5py.File("unit.h5", "w") as file:
        file.create_dataset("exchange/theta", data=np.deg2rad(degrees)).attrs["units"] = "rad"
    for path in Path().iterdir():
        np.testing.assert_allclose(np.rad2deg(read_angles(path)), degrees, err_msg=path.name)
    np.savez("two.npz", a=degrees, b=-degrees)
    with pytest.raises(orc.InputError, match=r"which of \['a', 'b'\]"):
        read_angles(Path("two.npz"))
    np.save("turned.npy", euler + np.array([90, 0, 0]))
    with pytest.warns(orc.ReconstructionWarning, match="stay at 90 and 0"):
        read_angles(Path("turned.npy"))


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("Degraded bone at 20 degC\nangle (rad)", "{rad}"),
        ("time,angle,temp (°C)", "7,{deg},21.5"),
        ("time,theta,graphite", "7,{deg},3"),
        ("angle_deg,angle_rad", "{deg},{rad}"),
    ],
)
def test_other_words_in_a_heading_are_no_units(tmp_path, heading, row):
    degrees = np.arange(0.0, 180, 9)
    rows = [row.format(deg=each, rad=np.deg2rad(each)) for each in degrees]
    (tmp_path / "a.csv").write_text("\n".join([heading, *rows]), encoding="utf-8")
    np.testing.assert_allclose(read_angles(tmp_path / "a.csv"), np.deg2rad(degrees))
