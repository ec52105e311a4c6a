import numpy as np
import pytest

import odlrecon as orc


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
