import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy.ndimage import gaussian_gradient_magnitude

import odlrecon as orc
from odlrecon.studies import STUDIES, noise_cases
from odlrecon.studies.noise import paper_noise


def column(report, title, heading, keys=1):
    """The first number of each cell in a column of a table, by the row's first cells."""
    text = next(part for part in report.split("\n## ") if part.startswith(title))
    lines = [line.strip("|").split("|") for line in text.splitlines() if line.startswith("|")]
    header, _, *rows = ([cell.strip() for cell in line] for line in lines)
    index = header.index(heading)
    return {", ".join(row[:keys]): float(row[index].split()[0]) for row in rows if row[index]}


def of_spir(table):
    errors = table("R-RMSE", "10 views")
    assert errors["SPIR, default"] < 0.5 * errors["TV, best weight"]
    assert errors["SPIR, default"] < errors["PICCS, best weight"]
    density = table("Table 2-IV", "Mean absolute")
    assert density["Full + 10"] < 1.2 < density["Full + 10, TV"]
    iodine = table("The head", "Iodine left in the vessels")
    assert abs(iodine["Full + 20"]) < 0.3 * iodine["Full + 20, TV"]


def of_limited_angle(table):
    data = "Exact line integrals with noise"
    for baseline in ("Zero start", "Zero start, best relaxation", "tv, best weight"):
        assert table("MSE", "Mirrored start")[data] < 0.3 * table("MSE", baseline)[data]


def of_em_tv(table):
    errors = table("Table 1: the torso, no collimator", "NMSE")
    assert max(errors[name] for name in ("perona-malik", "geometric", "combined")) < 0.75
    assert table("Table 1: the torso, with a collimator", "NMSE")["Default"] <= 1
    recovery = table("The NEMA phantom", "28 mm")
    assert recovery["combined"] < recovery["Default"] <= recovery["EM-TV"]


def of_uniformity(table):
    cone = table("Table II:", "Against the central median")
    assert cone["R-REG"] < 0.5 * cone["A-REG"]
    fan = table("CRC mismatch (%) at 60", "Against the central median")
    assert fan["R-REG, refined"] < 5 < fan["R-REG"]
    noise = table("Table III", "Standard deviation")
    assert noise["Variance"] < noise["N-REG"] < noise["A-REG"]


def of_noise(table):
    bias, error, noise = (
        table("The mean and the range", heading, 2)
        for heading in ("Refined: bias (%)", "Refined: RMSE (HU)", "Noise (HU)")
    )
    assert max(map(abs, bias.values())) < 5
    assert all(error[case] < 0.5 * noise[case] for case in noise)
    assert min(table("Table 3-I: RMSE of the NPS", "Refined: gain (%)", 3).values()) > 50


CONCLUSIONS = {
    "spir": of_spir,
    "limited-angle": of_limited_angle,
    "em-tv": of_em_tv,
    "uniformity": of_uniformity,
    "noise": of_noise,
}


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
def test_a_quick_study_shows_its_conclusion(command, scratch, study):
    status, out, _ = command("reproduce", study, "--quick")
    folder = scratch / "results" / study
    report = (folder / "report.md").read_text(encoding="utf-8")
    figures = re.findall(r"\]\((.*\.png)\)", report)
    assert status == 0
    assert report in out
    assert re.search(r"\| -?[\d.]+ \(-?[\d.]+", report), (
        "no value has a range, or the paper's value"
    )
    assert not re.search(r"\b(nan|inf)\b", report)
    assert figures
    assert all((folder / name).stat().st_size > 5000 for name in figures)
    assert "--force" in command("reproduce", study, "--quick")[2]
    CONCLUSIONS[study](partial(column, report))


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
