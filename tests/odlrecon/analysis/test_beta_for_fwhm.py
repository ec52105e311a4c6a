import pytest

import odlrecon as orc


@pytest.mark.parametrize("fwhm", [4.5, 9])
def test_beta_for_fwhm(short_scan, fwhm):
    A, w, _ = short_scan
    kappa = orc.r_reg(A, w)
    for refine, tol in [(True, 0.01), (False, 0.1)]:
        penalty = orc.beta_for_fwhm(A, w, fwhm, kappa=kappa, refine=refine) * orc.Roughness(
            A.domain, kappa=kappa
        )
        assert orc.local_impulse_response(A, w, penalty, (14, 14)).fwhm.mean() == pytest.approx(
            fwhm, rel=tol
        )
    with pytest.raises(orc.InputError, match="out of reach"):
        orc.beta_for_fwhm(A, w, 1)
