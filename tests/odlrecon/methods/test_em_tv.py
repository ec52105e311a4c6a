import odlrecon as orc
from tests.helpers import distance


def test_em_tv_is_its_composition(emission_scan):
    A, counts = emission_scan
    step = orc.EMStep(A, orc.CombinedDiffusion(A.range)(counts)) ** 2
    expected = orc.pocs(step, orc.TotalVariation(A.domain), alpha=0.1, n_descent=10, n_iter=20)
    assert distance(orc.em_tv(A, counts), expected) < 1e-12
