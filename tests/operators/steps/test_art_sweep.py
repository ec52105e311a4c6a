import numpy as np
import odl
import pytest

import odlrecon as orc
from tests.helpers import KINDS, beam, blobs, dense, distance, random, small_projector, turn


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("order", ["sequential", np.random.default_rng(0).permutation(24)])
def test_a_sweep_is_equation_2(kind, order):
    A = small_projector(kind)
    y, x = A(random(A.domain)).data, random(A.domain, 1)
    found = orc.ARTSweep(A, y, relaxation=0.7, order=order)(x)
    rows, x = dense(A).reshape(24, 26, -1), x.ravel()
    for view in range(24) if isinstance(order, str) else order:
        for row, value in zip(rows[view], y[view], strict=True):
            if row @ row > 1e-20:
                x = x + 0.7 * row * (value - row @ x) / (row @ row)
    assert distance(found.data.ravel(), x) < 1e-8


def test_one_block_is_sart():
    A = small_projector()
    y, x, matrix = A(random(A.domain)).data, random(A.domain, 1), dense(A)
    hit = matrix.sum(axis=1) > 1e-6
    residual = (y.ravel() - matrix @ x.ravel())[hit] / matrix.sum(axis=1)[hit]
    expected = x.ravel() + matrix[hit].T @ residual / matrix.sum(axis=0)
    assert distance(orc.ARTSweep(A, y, n_blocks=1)(x).data.ravel(), expected) < 1e-8


@pytest.mark.parametrize(
    "A",
    [
        odl.MatrixOperator(np.random.default_rng(0).normal(size=(60, 12))),
        odl.MatrixOperator(np.random.default_rng(0).uniform(size=(60, 12)) ** 8),
        orc.Projector(
            orc.image_space((6, 6, 3)), orc.parallel_beam(turn(30, 180), (20, 3), (0.5, 1))
        ),
    ],
)
def test_other_operators_converge(A):
    truth = random(A.domain)
    assert (
        distance((orc.ARTSweep(A, A(truth), order="spread") ** 150)(A.domain.zero()), truth) < 2e-3
    )


def test_noise_in_corner_rays_and_bad_rays_stay_out():
    A = orc.Projector(orc.image_space((64, 64), 1.25), beam("flat", turn(180), 200, 0.7))
    y, weights = (
        orc.simulate.transmission(orc.simulate.line_integrals(A, blobs()), 1e4, seed=0),
        np.ones((180, 200)),
    )
    y[:, 90], weights[:, 90] = np.nan, 0
    assert (
        np.abs(orc.ARTSweep(A, y, weights=weights, order="spread")(A.domain.zero()).data).max()
        < 0.1
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [({"relaxation": 2}, "below 2"), ({"order": [0, 1]}, "once"), ({"n_blocks": 25}, "24 views")],
)
def test_bad_options(options, message):
    with pytest.raises(orc.InputError, match=message):
        orc.ARTSweep(small_projector(), np.ones((24, 26)), **options)
