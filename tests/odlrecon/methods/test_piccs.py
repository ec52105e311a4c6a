import pytest

import odlrecon as orc
from tests.helpers import (
    distance,
)
from tests.odlrecon.methods import dense_case as case


@pytest.mark.parametrize("alpha", [0, 0.7, 1])
def test_it_minimises_the_weighted_objective(alpha):
    expected = case.minimiser(
        (30 * alpha, case.IDENTITY, case.PRIOR), (30 * (1 - alpha), case.IDENTITY, 0)
    )
    assert (
        distance(orc.piccs(case.A, case.Y, case.PRIOR, 30, alpha=alpha, **case.TIGHT), expected)
        < 1e-5
    )


def test_alpha_is_a_share():
    with pytest.raises(orc.InputError, match="between 0 and 1"):
        orc.piccs(case.A, case.Y, case.PRIOR, alpha=1.1)
