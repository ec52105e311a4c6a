import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odlrecon as orc
from odlrecon.studies.em_tv import filter_errors
from tests.helpers import blobs, distance


def papers_step(p, K, delta, a, pm_step, geometric_step):
    """The three filters as printed, with |P| in the noise test."""
    padded = np.pad(p, 1, "edge")
    pairs = [(padded[2:, 1:-1], padded[:-2, 1:-1]), (padded[1:-1, 2:], padded[1:-1, :-2])]
    pm = p + pm_step / 4 * sum((q - p) / (1 + (q - p) ** 2 / K**2) for pair in pairs for q in pair)
    geometric, noise = p.copy(), np.ones(p.shape, bool)
    for east, west in pairs:
        D, A = np.where(abs(east - west) > delta, abs(east - west) - delta, 0), (east + west) / 2
        P = np.where(p > A, p - D / 2, p + D / 2) - A
        with np.errstate(all="ignore"):
            geometric += (
                geometric_step * np.nan_to_num(1 / (1 + (D / P) ** 2)) * (east + west - 2 * p)
            )
        noise &= abs(P) > a * D
    return pm, geometric, np.where(noise, geometric, pm)


@given(
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    K=st.floats(0.5, 9),
    delta=st.floats(0.1, 5),
    a=st.floats(0.1, 3),
)
def test_one_step_is_the_formula(shape, K, delta, a):
    p, space = np.random.default_rng(0).uniform(0, 20, shape), odl.rn(shape)
    p[: shape[0] // 2, : shape[1] // 2] = 3
    filters = [
        orc.PeronaMalik(space, K=K, step=1.5, n_iter=1),
        orc.GeometricDiffusion(space, delta=delta, step=0.2, n_iter=1),
        orc.CombinedDiffusion(
            space, K=K, delta=delta, a=a, pm_step=1.5, geometric_step=0.2, n_iter=1
        ),
    ]
    for op, expected in zip(filters, papers_step(p, K, delta, a, 1.5, 0.2), strict=True):
        np.testing.assert_allclose(op(p).data, expected, atol=1e-9)


@pytest.mark.parametrize(("axes", "apart"), [(None, 0), ((0, 1), 2), ((0, -1), 1)])
def test_a_volume_is_filtered_plane_by_plane(axes, apart):
    p, options = (
        np.random.default_rng(0).uniform(0, 20, (4, 5, 6)),
        {"K": 2, "delta": 1, "n_iter": 3},
    )
    planes = [
        orc.CombinedDiffusion(odl.rn(q.shape), **options)(q).data for q in np.moveaxis(p, apart, 0)
    ]
    assert (
        distance(
            orc.CombinedDiffusion(odl.rn(p.shape), axes=axes, **options)(p), np.stack(planes, apart)
        )
        < 1e-14
    )


@pytest.mark.parametrize("kind", [orc.PeronaMalik, orc.GeometricDiffusion, orc.CombinedDiffusion])
@pytest.mark.parametrize("level", [200, 5000])
def test_defaults_clean_any_count_level_and_scale_with_it(kind, level):
    space = orc.image_space((96, 96), 0.8, dtype="float64")
    mean = level * blobs().image(space)
    counts = orc.simulate.emission(mean, seed=0)
    filtered = kind(space)(counts).data
    assert orc.metrics.nmse(filtered, mean, counts) < 0.6
    assert filtered.min() >= 0
    assert filtered.sum() == pytest.approx(counts.sum(), rel=0.04 if level == 200 else 0.005)
    assert distance(kind(space)(1024 * counts).data / 1024, filtered) < 1e-9


def test_the_combined_filter_ends_lowest_on_shepp_logan():
    last = {name: errors[-1] for name, errors in filter_errors(256)[0].items()}
    assert min(last, key=last.get) == "combined"
