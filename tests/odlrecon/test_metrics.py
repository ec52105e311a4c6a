import numpy as np
import pytest

import odlrecon as orc
from odlrecon import metrics


def test_errors_by_hand():
    truth, image = np.array([0, 6, 8, 0.0]), np.array([1, 7, 7, -1.0])
    assert metrics.rmse(image, truth) == 1
    assert metrics.relative_error(image, truth) == pytest.approx(0.2)
    assert metrics.psnr(image, truth) == pytest.approx(20 * np.log10(8))
    assert metrics.psnr(truth, truth) == np.inf


def test_bad_input_is_refused():
    with pytest.raises(orc.InputError, match="shape"):
        metrics.rmse(np.ones((3, 1)), np.ones((3, 3)))
    with pytest.raises(orc.InputError, match="undefined"):
        metrics.relative_error([1], [0])
    with pytest.raises(orc.InputError, match="empty"):
        metrics.rmse([1], [0], mask=[False])
