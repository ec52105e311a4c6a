import pytest

import odlrecon as orc
from tests.helpers import beam, blobs, distance, turn


@pytest.mark.parametrize("adaptive", [False, True])
def test_few_views_are_recovered(adaptive):
    A = orc.Projector(orc.image_space((64, 64), 1.25), beam("flat", turn(13)))
    truth = blobs().image(A.domain)
    plain = orc.pocs_tv(A, A(truth), n_descent=0, n_iter=150)
    assert distance(
        orc.pocs_tv(A, A(truth), adaptive=adaptive, n_iter=150), truth
    ) < 0.4 * distance(plain, truth)
