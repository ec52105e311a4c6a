import numpy as np
import odl
import pytest

import odlrecon as orc
from odlrecon.operators.algebra.expressions import evaluate
from tests.helpers import distance, random, small_projector


@pytest.mark.filterwarnings("ignore:In ODL, f")
def test_every_nesting_evaluates_as_odl_does():
    A = small_projector()
    space, y = A.domain, A.range.element(random(A.range))
    TV, identity = orc.TotalVariation(space, eps=0.01), odl.IdentityOperator(space)
    gradient, x = odl.Gradient(space), space.element(random(space))
    for f in [
        sum([orc.LeastSquares(A, y), 2 * (TV + TV * 3)]) - 0.5 * TV / 2,
        0.1 * TV @ (identity - 0.01 * A.adjoint @ A),
        (TV + odl.functionals.L2NormSquared(space)).translated(space.one()) + 4.0,
        odl.functionals.L2NormSquared(A.range) @ (A - y),
        odl.functionals.Huber(gradient.range, 0.1) @ gradient,
        TV @ odl.PowerOperator(space, 2),
    ]:
        value, partials = evaluate(f, x.data)
        assert value == pytest.approx(f(x))
        assert distance(partials / space.cell_volume, f.gradient(x)) < 1e-12


def test_transpose_of_an_operator_into_a_product_space():
    A = small_projector()
    both = odl.BroadcastOperator(A, odl.Gradient(A.domain))
    x = A.domain.element(random(A.domain))
    data, field = both(x)
    squares = np.sum(data.data**2) + sum(np.sum(part.data**2) for part in field)
    assert np.vdot(x.data, orc.transpose(both)(both(x)).data) == pytest.approx(squares)
