import odl
import pytest

import odlrecon as orc
from tests.helpers import small_projector


@pytest.mark.filterwarnings("ignore:In ODL, f")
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
