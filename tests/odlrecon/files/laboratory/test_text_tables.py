from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import distance
from tests.sinograms import sinogram

pytestmark = pytest.mark.usefixtures("scratch")
Y = sinogram().round(4)


def table(mark=",", first=None, heading=None):
    rows = [[f"{value:.4f}" for value in row] for row in Y]
    rows = rows if first is None else [[f"{a:g}", *row] for a, row in zip(first, rows, strict=True)]
    return "\n".join(mark.join(map(str, row)) for row in [*([heading] if heading else []), *rows])


@pytest.mark.parametrize(
    "text",
    [
        table(),
        table(" "),
        "# a remark\nMy scan\n\n" + table("\t") + "\n\n",
        table(";").replace(".", ","),
        table().replace("\n", ",\r\n") + ",",
        table(first=range(60), heading=["", *range(96)]),
        table(heading=list(range(96))),
        table(first=6 * np.arange(60), heading=["angle", *(f"cell {n}" for n in range(96))]),
        table(first=6 * np.arange(60), heading=["angle", *range(96)]),
        table(first=6 * np.arange(60), heading=["# angle", *(f"c{n}" for n in range(96))]),
        table(heading=list(0.5 * np.arange(96) - 23.75)),
    ],
    ids=[
        "csv",
        "spaces",
        "a title",
        "commas",
        "trailing",
        "pandas",
        "numbered",
        "angles",
        "both",
        "numpy",
        "mm",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_as_programs_write_it(text, encoding):
    Path("scan.csv").write_bytes(text.encode(encoding))
    assert distance(orc.load("scan.csv", center=47.5).data, Y) < 1e-6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table() + "\n1,2,3", "Line 61 .* 3 cells"),
        (table().replace("0.0000", "oops", 1), "Line 1 .*oops"),
        (table(first=6 * np.arange(60)), "heading 'angle'"),
        (table() + "\n" + ",".join(map(str, Y.sum(0))), "totals"),
        ("no numbers\nat all", "no table"),
        (table().replace("0.0000", "#DIV/0!", 1), "Line 1 .*div"),
        ("5.000;4.100;987;5.000\n" * 9, "thousands"),
        ("counts\n" + "1.5\n" * 900, "only one column"),
        ("1.5 " * 50_000, "only one row"),
    ],
    ids=[
        "ragged",
        "a word",
        "a bare column",
        "totals",
        "text",
        "an error",
        "thousands",
        "a column",
        "a row",
    ],
)
def test_a_doubtful_table_is_refused(text, message):
    Path("scan.txt").write_text(text)
    with pytest.raises(orc.InputError, match=message):
        orc.load("scan.txt")


def test_a_jpeg():
    iio.imwrite("scan.jpg", np.round(150 * Y.T).astype("u1"), quality=95)
    assert distance(orc.load("scan.jpg").data, 150 * Y) < 0.02
