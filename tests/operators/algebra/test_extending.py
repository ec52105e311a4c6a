import numpy as np
import odl
import pytest
import pywt

import odlrecon as orc
from tests.helpers import distance, random, small_projector


@pytest.mark.parametrize("shape", [(64, 32), (32, 32, 32)])
def test_wavelets_agree_with_pywavelets(shape):
    space = orc.image_space(shape, 0.5, dtype="float64")
    f, x = orc.WaveletSparsity(space, levels=2, eps=0), random(space)
    coarse, *details = pywt.wavedecn(x, "db4", "periodization", 2)
    assert f(x) == pytest.approx(
        sum(np.abs(band).sum() for level in details for band in level.values())
    )
    shrunk = [
        {key: pywt.threshold(band, 0.01 / space.cell_volume) for key, band in level.items()}
        for level in details
    ]
    assert (
        distance(f.proximal(0.01)(x), pywt.waverecn([coarse, *shrunk], "db4", "periodization"))
        < 1e-10
    )


@pytest.mark.parametrize("shape", [(37, 50), (5, 1), (9, 13, 7)])
def test_wavelets_are_orthogonal_at_any_size_and_spare_a_constant(shape):
    f = orc.WaveletSparsity(odl.rn(shape), eps=0, levels=3)
    details = f._analysis(random(f.domain))
    assert distance(f._analysis(f._synthesis(details, float)), details) < 1e-10
    assert f(f.domain.one()) < 1e-9
    with pytest.raises(orc.InputError, match="orthogonal"):
        orc.WaveletSparsity(f.domain, "bior2.2")


def test_a_potential_sums_over_a_gradient():
    space = orc.image_space((6, 5), 0.5, dtype="float64")
    gradient, x = odl.Gradient(space, pad_mode="symmetric"), random(space)
    f = orc.PotentialSum(gradient.range, orc.Quadratic()) @ gradient
    assert f(x) == pytest.approx(sum(np.sum((np.diff(x, axis=a) / 0.5) ** 2) / 2 for a in (0, 1)))
    assert orc.check_gradient(f)


def test_a_users_mistakes_are_named_and_harmless():
    space = orc.image_space((6, 5), 0.5)
    x = random(space)
    with pytest.raises(orc.InputError, match="Sum it"):
        orc.functional(space, np.square, np.square)(x)
    with pytest.raises(orc.InputError, match=r"gradient returns has shape \(5, 5\)"):
        orc.functional(space, np.sum, lambda x: np.diff(x, axis=0)).gradient(x)
    with pytest.raises(AssertionError, match=r"factor: 0\.5"):
        orc.check_gradient(orc.functional(space, lambda x: np.sum(x**2), lambda x: x))
    orc.linear_operator(space, space, lambda x: x.__imul__(2), lambda y: 2 * y)(x)
    np.testing.assert_array_equal(x, random(space))


def test_expressions_print_as_formulas():
    A = small_projector()
    y, TV = A.range.one(), orc.TotalVariation(A.domain)
    W = orc.SimilarityFilter(A.domain.one())
    for expression, text in [
        (orc.LeastSquares(A, y) + 0.05 * TV @ W.high_pass, "½‖A x − y‖² + 0.05 TV((I − W) x)"),
        (2 * (TV.translated(A.domain.one()) - TV * 3), "2 (TV(x − x₀) − TV(3 x))"),
        (
            orc.PoissonLikelihood(A, y, 1) + orc.Roughness(A.domain),
            "−log Poisson(y | A x + r) + R(x)",
        ),
        (orc.transpose(A @ W) @ A + A.adjoint @ A, "(A W)ᵀ A + A* A"),
        (orc.EMStep(A, y) ** 2, "EM(EM(x))"),
    ]:
        assert repr(expression) == str(expression) == text
    assert repr(2 * odl.functionals.L1Norm(A.domain)).startswith("FunctionalLeftScalarMult(")
