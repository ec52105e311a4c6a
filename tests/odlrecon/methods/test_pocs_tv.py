import pytest

import odlrecon as orc
from odlrecon.studies.limited_angle import paper_projector
from tests.helpers import beam, blobs, distance, turn


@pytest.mark.parametrize("adaptive", [False, True])
def test_few_views_are_recovered(adaptive):
    A = orc.Projector(orc.image_space((64, 64), 1.25), beam("flat", turn(13)))
    truth = blobs().image(A.domain)
    plain = orc.pocs_tv(A, A(truth), n_descent=0, n_iter=150)
    assert distance(
        orc.pocs_tv(A, A(truth), adaptive=adaptive, n_iter=150), truth
    ) < 0.4 * distance(plain, truth)


def limited_scan(start, photons):
    A = paper_projector(start, 3)
    head = orc.phantoms.shepp_logan(200, value=0.05)
    y = orc.simulate.line_integrals(A, head)
    return A, orc.simulate.transmission(y, photons, seed=0) if photons else y, head.image(A.domain)


@pytest.mark.parametrize(("start", "photons"), [(0, None), (215, 1e5)])
def test_a_good_start_is_kept_on_data_that_the_grid_cannot_fit(start, photons):
    A, y, truth = limited_scan(start, photons)
    mirrored = orc.symmetric_start(A, y)
    eased, full = (orc.pocs_tv(A, y, mirrored, relaxation=r) for r in ("auto", 1))
    assert distance(eased, truth) < 0.6 * distance(full, truth)
    assert eased.parameters["relaxation"] < 0.2
    assert full.parameters["relaxation"] == 1


def test_data_that_the_grid_fits_get_the_papers_sweeps():
    A, _, truth = limited_scan(0, None)
    expected = orc.pocs(orc.ARTSweep(A, A @ truth), orc.TotalVariation(A.domain), n_iter=5)
    assert distance(orc.pocs_tv(A, A @ truth, n_iter=5), expected) < 1e-6


@pytest.mark.parametrize("photons", [1e3, 1e4])
@pytest.mark.parametrize("kind", ["flat", "parallel"])
def test_it_beats_fbp_at_a_low_dose(kind, photons):
    A = orc.Projector(orc.image_space((64, 64), 1.25), beam(kind, turn(91)))
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, blobs()), photons, seed=1)
    truth = blobs().image(A.domain)
    assert distance(orc.pocs_tv(A, y), truth) < 0.8 * distance(orc.fbp(A, y, filter="hann"), truth)


def test_the_adaptive_variant_keeps_its_own_schedule():
    A, y, _ = limited_scan(0, 1e4)
    assert orc.pocs_tv(A, y, adaptive=True, n_iter=1).parameters["relaxation"] == 1


def test_a_thin_skull_survives_at_a_low_dose():
    A = orc.Projector(orc.image_space((64, 64)), orc.parallel_beam(turn(60, 180), 92, 1))
    head = orc.phantoms.shepp_logan(60, value=0.1)
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, head), 1e3, seed=1)
    truth = head.image(A.domain)
    assert distance(orc.pocs_tv(A, y), truth) < 0.8 * distance(orc.fbp(A, y), truth)
