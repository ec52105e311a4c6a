import numpy as np
import pytest

import odlrecon as orc
from tests.emission_files import HEADER, hottest, write_interfile

pytestmark = pytest.mark.usefixtures("scratch")


def test_interfile():
    scan = orc.load(write_interfile())
    assert hottest(scan) == pytest.approx([36, 18], abs=0.5)
    assert scan.projector().domain.cell_sides.tolist() == [4.5, 4.5, 6]
    assert scan.emission
    assert scan.radius.tolist() == [150] * 24


@pytest.mark.parametrize(
    "variant",
    [
        {"header": HEADER.upper().replace(" :=", ":=").replace("!", "").replace("\n", "\r\n")},
        {
            "header": HEADER.replace("\n", " ; a comment := 3\r").replace(
                "scan.s", r"C:\data\scan.s"
            )
        },
        {"header": HEADER.replace("4.5", "4,5"), "encoding": "utf-16"},
        {"header": "; Müller\n" + HEADER, "encoding": "cp1252"},
        {"encoding": "utf-8-sig"},
        {"header": HEADER.replace("imagedata", ";"), "dtype": ">f4"},
        {
            "header": HEADER.replace("float", "unsigned integer").replace(
                "pixel := 4", "pixel := 2"
            ),
            "dtype": "<u2",
        },
        {"header": "data offset in bytes := 12\n" + HEADER, "offset": 12},
        {"header": "data starting block := 1\n" + HEADER, "offset": 2048},
        {
            "header": "number of energy windows := 2\n" + HEADER.replace("float", "short float"),
            "name": "a.h00",
        },
        {
            "header": HEADER.replace("ions := 24", "ions := 12")
            .replace("360", "180")
            .replace("radius", "start angle := 270\nradius")
        },
        {"header": HEADER.replace("radius := 150", "radii := {" + ", ".join(["150"] * 24) + "}")},
    ],
)
def test_interfile_as_its_writers_vary_it(variant):
    clean = orc.load(write_interfile())
    scan = orc.load(write_interfile(**variant))
    np.testing.assert_array_equal(scan.data, clean.data)
    assert scan.geometry.partition == clean.geometry.partition
    assert scan.radius.tolist() == clean.radius.tolist()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ions := 24", "ions := 25", "9600 bytes.*holds 9216"),
        ("[2] := 3", "[2] := 2", "6144 bytes.*holds 9216"),
        ("[1] := 32", "[1] := 99999999999", "holds 9216"),
        ("scan.s", "gone.s", "gone.s, which is not there"),
        ("!matrix size [1]", ";", r"no 'matrix size \[1\]'"),
        (":= CW", ":= up", "not CW or CCW"),
        ("[2] := 3", "[2] := 1\ndata offset in bytes := 0", "3072 bytes.*holds 9216"),
        ("radius", "image scaling factor[1] := {1, 2}\nradius", "2 values .* 24 images"),
        ("radius", "quantification units := 0\nradius", "positive"),
        ("float", "ASCII", "not supported"),
    ],
)
def test_a_bad_interfile_header_is_named(old, new, message):
    with pytest.raises(orc.InputError, match=message):
        orc.load(write_interfile(HEADER.replace(old, new)))


@pytest.mark.parametrize(
    ("lines", "factors", "intercept"),
    [
        ("image scaling factor[1] := 2\nquantification units := 2", 2, 0),
        ("image scaling factor[1] := 1\nquantification units := +3.0e+00", 3, 0),
        ("quantification units := counts", 1, 0),
        ("NUD/rescale slope := 2\nNUD/rescale intercept := 5", 2, 5),
        ("\n".join(f"data rescale slope [{n}] := {n}" for n in range(1, 25)), range(1, 25), 0),
        ("image scaling factor[1] := {" + "1, 2, " * 11 + "1, 2}", [1, 2] * 12, 0),
    ],
    ids=["STIR", "a factor as the unit", "a unit", "XMedCon", "numbered", "listed"],
)
def test_stored_numbers_are_scaled(lines, factors, intercept):
    header = HEADER.replace("CW", "CCW").replace("angle := 90", "angle := 180")
    stored = orc.load(write_interfile(header)).data
    scan = orc.load(write_interfile(f"{lines}\n{header}"))
    np.testing.assert_allclose(scan.data, stored * np.reshape(factors, (-1, 1, 1)) + intercept)


@pytest.mark.parametrize(("line", "how"), [("", "assumed"), ("collimator := LEHR\n", "read")])
def test_parallel_holes_are_read_only_if_the_file_names_them(line, how):
    assert f"parallel beam ({how}" in orc.load(write_interfile(line + HEADER)).notes["geometry"]
