import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest

from odlrecon.command import main
from odlrecon.command.code_pages import spelling_out

pytestmark = pytest.mark.usefixtures("scratch")


def redirected(monkeypatch, page):
    """Sends stdout and stderr to one stream. The function that this returns reads it."""
    stream = io.TextIOWrapper(io.BytesIO(), page, write_through=True)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, stream)
    return lambda: stream.buffer.getvalue().decode(page)


@pytest.mark.parametrize(
    ("page", "expected"),
    [
        ("ascii", r"mu <= 10^-3, 2 x 5 um^2, 90 deg... Delta Muller \u6771"),
        ("cp1252", r"mu <= 10^-³, 2 × 5 µm², 90°… Delta Müller \u6771"),
    ],
)
def test_missing_signs_are_spelled_out(monkeypatch, page, expected):
    printed = redirected(monkeypatch, page)
    with spelling_out():
        print("μ ≤ 10⁻³, 2 × 5 µm², 90°… Δ Müller 東", end="")
    assert (printed(), sys.stdout.errors) == (expected, "strict")


def test_the_command_is_readable_in_an_old_code_page(monkeypatch):
    np.save("a.npy", np.tile(np.pad(np.hanning(16), 4), (20, 1)))
    printed = redirected(monkeypatch, "cp437")
    words = ["reconstruct", "a.npy", "-o", "ψ.tif", "--arc=180", "--center=11.5"]
    assert [main(words), main(words)] == [0, 2]
    with pytest.raises(SystemExit):
        main(["reconstruct", "--help"])
    for text in ("Wrote psi.tif: 24 x 24", "psi.tif already exists", "mu in"):
        assert text in " ".join(printed().split())
    assert "ψ.tif" in json.loads(Path("ψ.tif.json").read_text(encoding="utf-8"))["command"]
