import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odlrecon as orc
from tests.benchmarks.bench_penalties import on_the_rods
from tests.helpers import distance, random


@given(
    shape=st.lists(st.integers(1, 6), min_size=1, max_size=4), eps=st.sampled_from([0, 1e-8, 0.3])
)
def test_total_variation_is_equation_2_8(shape, eps):
    space = orc.image_space(shape, 0.37, dtype="float64")
    x = random(space)
    squares = sum(np.diff(x, axis=a, prepend=x.take([0], a)) ** 2 for a in range(x.ndim))
    assert orc.TotalVariation(space, eps=eps)(x) == pytest.approx(np.sqrt(squares + eps).sum())


@pytest.mark.parametrize("factor", [1e-12, 1000])
def test_default_total_variation_scales_with_the_image(factor):
    f = orc.TotalVariation(orc.image_space((12, 9)))
    x = orc.phantoms.disc(3).image(f.domain)
    assert f(factor * x) == pytest.approx(factor * f(x), rel=1e-5, abs=0)
    assert distance(f.gradient(factor * x), f.gradient(x)) < 1e-5
    assert f(f.domain.one()) == f.gradient(f.domain.one()).norm() == 0


def test_total_variation_proximal_of_a_step():
    """Each plateau moves by the step size over its length."""
    f = orc.TotalVariation(orc.image_space((10,), 0.5, dtype="float64"), eps=0)
    found = f.proximal(0.2)([0] * 4 + [1] * 6).data
    np.testing.assert_allclose(found, [0.4 / 4] * 4 + [1 - 0.4 / 6] * 6, atol=1e-3)


@pytest.mark.parametrize("channels", [2, 3, 4])
@pytest.mark.parametrize("shape", [(5, 4), (4, 3, 3)])
def test_couplings_follow_their_definitions(channels, shape):
    space = orc.image_space(shape, dtype="float64") ** channels
    x = random(space)
    slopes = [np.diff(x, axis=a, prepend=x.take([0], a)) for a in range(1, x.ndim)]
    jacobians = np.moveaxis(slopes, (0, 1), (-2, -1))
    for coupling, expected in {
        "joint": np.linalg.norm(jacobians, axis=(-2, -1)),
        "nuclear": np.linalg.svdvals(jacobians),
        "separate": np.linalg.norm(jacobians, axis=-2),
    }.items():
        assert orc.TotalVariation(space, eps=0, coupling=coupling)(x) == pytest.approx(
            expected.sum()
        )


def test_axes_leave_the_slices_apart():
    space = orc.image_space((5, 4, 3), dtype="float64")
    x, of_slice = random(space), orc.TotalVariation(orc.image_space((5, 3), dtype="float64"), eps=0)
    expected = sum(of_slice(x[:, j]) for j in range(4))
    assert orc.TotalVariation(space, eps=0, axes=(0, -1))(x) == pytest.approx(expected)


def test_an_edge_of_the_guide_costs_little():
    space = orc.image_space((8, 8), dtype="float64")
    step = np.repeat([0.0, 1.0], 32).reshape(8, 8)
    guided = orc.TotalVariation(space, eps=0, guide=-30 * step)
    assert guided(step) < 0.01
    assert guided(step.T) == pytest.approx(8)
    # The part across the edge is scaled by 1 − |g|² / (|g|² + edge²).
    assert orc.TotalVariation(space, eps=0, guide=step, edge=1)(step) == pytest.approx(4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": 2}, "axes must be"),
        ({"axes": (0, 0)}, "each once"),
        ({"coupling": "joint"}, "several channels"),
        ({"coupling": "tight"}, "nuclear"),
        ({"edge": 1}, "Give a guide"),
        ({"guide": np.ones(3)}, "guide has shape"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(orc.InputError, match=message):
        orc.TotalVariation(orc.image_space((4, 4)), **options)


@pytest.mark.slow
def test_shared_edges_help_on_the_dual_energy_rods():
    separate, *coupled = on_the_rods(40, seed=0)
    assert max(coupled) < 0.95 * separate
