import matplotlib.pyplot as plt
import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import beam, blobs, distance, turn


def test_a_sweep_keeps_what_worked():
    A = orc.Projector(orc.image_space((32, 32), 2.5), beam("flat", turn(12), 48, 2))
    truth = blobs().image(A.domain)
    y = orc.simulate.transmission(A(truth), 1e3, seed=0)
    with pytest.warns(orc.ReconstructionWarning, match=r"2 of 8 runs failed.*'weight': -1"):
        table = orc.sweep(
            lambda **options: orc.tv(A, y, **options),
            {"weight": [-1, 1e-4, 0.5, 50], "n_iter": [5, 50]},
            metrics={"RMSE": lambda x: orc.metrics.rmse(x, truth)},
        )
    assert table.best("RMSE")["weight"] == 0.5
    assert "weight must be" in repr(table)
    assert np.isnan(table.stack()).all(axis=(0, 1)).tolist() == [True] * 2 + [False] * 6
    assert sum(len(axes.images) for axes in table.show().axes) == 6
    plt.close("all")
    volume = orc.sweep(
        lambda y: orc.FilteredBackProjection(A)(y), slices=np.dstack([y, 2 * y])
    ).stack()
    assert distance(volume[..., 1], 2 * orc.FilteredBackProjection(A)(y).data) < 1e-6


def test_a_failed_metric_keeps_its_image_and_nan_is_never_best():
    with pytest.warns(orc.ReconstructionWarning, match="ZeroDivision.*in a metric"):
        table = orc.sweep(lambda a: a, {"a": [np.nan, 0, 1, 2]}, metrics={"m": lambda a: 1 / a})
    assert table.results[1] == 0
    assert (table.best("m")["a"], table.best("m", largest=True)["a"]) == (2, 1)
