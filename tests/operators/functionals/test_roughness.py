import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odlrecon as orc
from tests.helpers import dense, distance, random
from tests.operators.catalogue import LogCosh

POTENTIALS = [
    (orc.Quadratic(), lambda t: t**2 / 2),
    (orc.Huber(0.2), lambda t: np.where(abs(t) < 0.2, t**2 / 2, 0.2 * abs(t) - 0.02)),
    (orc.Hyperbola(0.2), lambda t: 0.04 * (np.sqrt(1 + (t / 0.2) ** 2) - 1)),
    (orc.QGGMRF(2, 1.2, 0.3), lambda t: t**2 / (1 + abs(t / 0.3) ** 0.8)),
    (orc.QGGMRF(1.7, 1.1, 0.3), lambda t: abs(t) ** 1.7 / (1 + abs(t / 0.3) ** 0.6)),
    (LogCosh(), lambda t: 0.04 * np.log(np.cosh(5 * t))),
]


@given(shape=st.lists(st.integers(1, 4), min_size=1, max_size=3), pair=st.sampled_from(POTENTIALS))
def test_the_value_is_equation_5(shape, pair):
    space, (potential, formula) = orc.image_space(shape, 0.7, dtype="float64"), pair
    x, kappa, first = random(space), random(space, 1), (1,) + (0,) * (len(shape) - 1)
    expected = 0
    for j, k in itertools.combinations(np.ndindex(*shape), 2):
        if np.abs(offset := np.subtract(k, j)).max() == 1:
            beta = 3 if tuple(offset) == first else 1
            expected += kappa[j] * kappa[k] * beta * formula((x[j] - x[k]) / np.linalg.norm(offset))
    assert orc.Roughness(space, potential, kappa=kappa, directions={first: 3})(x) == pytest.approx(
        expected
    )


def test_the_threaded_kernel_agrees_with_numpy():
    class Plain(orc.Hyperbola):
        pass

    space = orc.image_space((37, 30, 41))
    fused, plain = (
        orc.Roughness(space, kind(0.1), kappa=random(space, 1)) for kind in (orc.Hyperbola, Plain)
    )
    assert fused(random(space)) == pytest.approx(plain(random(space)), rel=1e-6)
    assert distance(fused.gradient(random(space)), plain.gradient(random(space))) < 1e-6


@pytest.mark.parametrize("potential", [pair[0] for pair in POTENTIALS])
def test_derivatives_and_curvature(potential):
    t = np.linspace(-1, 1, 20)
    for f, slope in [
        (potential, potential.derivative),
        (potential.derivative, potential.second_derivative),
    ]:
        np.testing.assert_allclose((f(t + 1e-6) - f(t - 1e-6)) / 2e-6, slope(t), atol=1e-6)
    assert orc.Potential.max_curvature(potential) == pytest.approx(
        potential.max_curvature(), rel=1e-3
    )
    f = orc.Roughness(
        orc.image_space((5, 4), dtype="float64"), potential, kappa=random(orc.image_space((5, 4)))
    )
    x = random(f.domain)
    assert (
        np.linalg.eigvalsh(np.diag(f.curvature(x).ravel()) - dense(f.gradient.derivative(x))).min()
        > -1e-9
    )
    assert np.all(f.curvature() >= f.curvature(x) - 1e-9)


def test_bad_input():
    space = orc.image_space((4, 4))
    for build, message in [
        (lambda: orc.Roughness(space, orc.Huber), "must be a Potential"),
        (lambda: orc.Roughness(space, kappa=-1), "negative"),
        (lambda: orc.Roughness(space, directions={(2, 0): 1}), "offset"),
        (lambda: orc.Roughness(space, orc.Potential())(space.one()), "must define value"),
        (lambda: orc.QGGMRF(1.2, 2, 1), "convex"),
    ]:
        with pytest.raises(orc.InputError, match=message):
            build()
    with pytest.warns(orc.ReconstructionWarning, match="3 of 4"):
        assert orc.statistical_weights([12, 0, -1, np.nan], background=2).tolist() == [
            100 / 12,
            0,
            0,
            0,
        ]


@pytest.mark.parametrize("sides", [(1, 2.5), (1.2, 1.2, 0.6), (1, 2, 3)])
def test_an_isotropic_penalty_costs_the_same_for_a_ramp_along_any_axis(sides):
    space = orc.image_space((40,) * len(sides), sides, dtype="float64")
    R = orc.Roughness(space, isotropic=True)
    costs = [R(np.broadcast_to(along, space.shape)) for along in space.meshgrid]
    np.testing.assert_allclose(costs, costs[0], rtol=0.04)  # the border has fewer pairs
