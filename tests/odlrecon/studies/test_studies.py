import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.ndimage import gaussian_gradient_magnitude

import odlrecon as orc
from odlrecon.studies import STUDIES, noise_cases
from odlrecon.studies.noise import paper_noise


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


@pytest.mark.slow
def test_the_noise_study_meets_its_targets_in_its_noisiest_case():
    A, photons = noise_cases.scanner(256, 328, 384), 64_000
    exact = orc.simulate.line_integrals(A, orc.phantoms.head())
    y = orc.simulate.transmission(exact, photons, seed=123)
    tv = noise_cases.methods(A, y, np.exp(-y), photons, paper_noise("statistical", 8))["TV"]
    with ThreadPoolExecutor(2) as executor:
        case = noise_cases.measure(tv, A, y, exact, photons, executor)
    inside = noise_cases.inside_head(A.domain)
    std, truth = case.refined.std[inside], case.truth.std[inside]
    assert orc.metrics.rmse(std, truth) < 5
    assert std.mean() == pytest.approx(truth.mean(), rel=0.05)
    errors = [orc.metrics.rmse(s, case.truth.nps) for s in (case.refined.nps, case.conventional[3])]
    assert errors[0] < 0.2 * errors[1]
    at_edges = gaussian_gradient_magnitude(case.image, 1)[inside] > 100
    assert std[at_edges].mean() > 3 * case.refined.std[noise_cases.uniform_roi(A.domain)].mean()
