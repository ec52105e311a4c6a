import re

import pytest

from odlrecon.studies import STUDIES


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
def test_a_quick_study_writes_its_tables_and_figures(command, scratch, study):
    status, out, _ = command("reproduce", study, "--quick")
    folder = scratch / "results" / study
    report = (folder / "report.md").read_text(encoding="utf-8")
    figures = re.findall(r"\]\((.*\.png)\)", report)
    assert status == 0
    assert report in out
    assert re.search(r"\| -?[\d.]+ \(-?[\d.]+\)", report), "no value stands beside the paper's"
    assert not re.search(r"\b(nan|inf)\b", report)
    assert figures
    assert all((folder / name).stat().st_size > 5000 for name in figures)
    assert "--force" in command("reproduce", study, "--quick")[2]
