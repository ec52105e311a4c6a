import numpy as np
import pytest

import odlrecon as orc
from tests.odlrecon.methods import dense_case as case


def test_weights_are_tuned_to_a_fidelity(rods):
    A, y, prior, _ = rods
    target = 1.3 * orc.spir(A, y, prior).parameters["fidelity"]
    for result in (
        orc.tv(A, y, fidelity=target),
        orc.spir(A, y, prior, fidelity=target),
        orc.piccs(A, y, prior, fidelity=target),
    ):
        assert np.linalg.norm(A(result).data - y) == pytest.approx(target, rel=0.003)
    with pytest.warns(orc.ReconstructionWarning, match="No weight"):
        orc.tv(A, y, fidelity=1e-9, n_iter=5)


@pytest.mark.parametrize("guess", [0.3, 3, 100, 1000])
def test_a_known_weight_is_found_in_a_few_solves(guess):
    solves, known = [], orc.tv(case.A, case.Y, 30, **case.TIGHT)

    def solver(objective, x0, **options):
        solves.append(objective)
        return orc.lbfgs(objective, x0, **options)

    found = orc.tv(
        case.A, case.Y, guess, fidelity=known.parameters["fidelity"], solver=solver, **case.TIGHT
    )
    assert found.parameters["weight"] == pytest.approx(30, rel=0.05)
    assert len(solves) <= 7
