"""A user's data term gets what ours get."""

import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odlrecon as orc
from tests.helpers import beam, blobs, distance, random, turn

A = orc.Projector(orc.image_space((32, 32), 2.4), beam("parallel", turn(60, 180), 40, 2.4))
TRUTH = blobs().image(A.domain)
Y = orc.simulate.transmission(orc.simulate.line_integrals(A, blobs()), 1e4, seed=0)
W, GAINS = random(A.range, 1, 0.5, 2), random(A.range, 2, 0.5, 2)
R = 20 * orc.Roughness(A.domain)


class Squares(orc.DataTerm):
    def value(self, p, y):
        return (p - y) ** 2 / 2

    def derivative(self, p, y):
        return p - y


class Robust(orc.DataTerm):
    def value(self, p, y):
        return np.hypot(p - y, 0.03)

    def derivative(self, p, y):
        return (p - y) / np.hypot(p - y, 0.03)


class Counts(orc.DataTerm):
    """Its best prediction is not the data, and it keeps an array of its own."""

    def __init__(self, A, y, photons):
        super().__init__(A, y)
        self.photons = photons

    def value(self, p, y):
        return self.photons * np.exp(-p) + y * p

    def derivative(self, p, y):
        return y - self.photons * np.exp(-p)


class WithOuterArray(orc.DataTerm):
    def value(self, p, y):
        return GAINS * (p - y) ** 2 / 2

    def derivative(self, p, y):
        return GAINS * (p - y)


COUNTS = np.round(1e4 * GAINS * np.exp(-Y))
TWINS = {
    "squares": (Squares(A, Y, W), orc.LeastSquares(A, Y, W)),
    "an array from elsewhere": (WithOuterArray(A, Y), orc.LeastSquares(A, Y, GAINS)),
    "a sum over the rays": (
        orc.functional(A.range, lambda r: np.sum(W * r**2) / 2, lambda r: W * r) @ (A - Y),
        orc.LeastSquares(A, Y, W),
    ),
    "counts": (
        1e-4 * Counts(A, COUNTS, 1e4 * GAINS),
        1e-4 * orc.TransmissionLikelihood(A, COUNTS, 1e4 * GAINS),
    ),
}
USES = {
    "ordered subsets": lambda f: orc.ordered_subsets(f + R, n_subsets=6, n_iter=10),
    "SVRG": lambda f: orc.lbfgs(f + R, subsets=True, n_iter=3),
    "pdhg": lambda f: orc.pdhg(f + R, tol=1e-3),
    "reconstruct": lambda f: orc.reconstruct(f, orc.TotalVariation(A.domain)),
    "held-out": lambda f: orc.choose_weight(f, R).result,
    "predict_noise": lambda f: orc.predict_noise(f + R, TRUTH, 1e4, n=2, seed=0).std,
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("name", TWINS)
def test_it_gives_what_our_own_term_gives(name, use):
    own, ours = TWINS[name]
    assert distance(USES[use](own), USES[use](ours)) < 0.02


@pytest.mark.parametrize("pixels", [32, 18])
@pytest.mark.parametrize("composed", [False, True])
def test_a_robust_term_ignores_outliers_also_on_a_zoom(pixels, composed):
    B = orc.Projector(orc.image_space((pixels, pixels), 2.4), A.geometry)
    y = Y + 3 * (random(A.range, 3, 0, 1) < 0.01)
    f = orc.PotentialSum(A.range, orc.Hyperbola(0.03)) @ (B - y) if composed else Robust(B, y)
    truth = blobs().image(B.domain)
    result = orc.reconstruct(f, orc.TotalVariation(B.domain))
    assert distance(result, truth) < 1.5 * distance(orc.tv(B, Y), truth)


@given(st.integers(2, 7), st.sampled_from(["squares", "an array from elsewhere"]))
def test_the_views_add_up_to_the_whole(count, name):
    term, p = TWINS[name][0], random(A.range, count)
    value, slopes = term.fit(p)
    parts = [term.fit(p[first::count], np.s_[first::count]) for first in range(count)]
    assert sum(part[0] for part in parts) == pytest.approx(value)
    np.testing.assert_array_equal(parts[1][1], slopes[1::count])


@pytest.mark.parametrize(
    "term",
    [
        Robust(A, Y, W),
        orc.PoissonLikelihood(A, COUNTS, 3),
        orc.TransmissionLikelihood(A, COUNTS, 1e4, background=3),
    ],
)
def test_a_restated_term(term):
    shift, p = random(A.range, 4), random(A.range, 5)
    slopes = (term.restated(2 * A, shift=shift, weights=W)).grad(TRUTH)
    assert distance(slopes, 2 * (A.T @ (W * term.fit(2 * (A @ TRUTH) + shift)[1]))) < 1e-4
    weights = 1 if term.weights is None else term.weights
    assert np.sum(weights * term.value(p, term.data)) == pytest.approx(term.fit(p)[0], rel=1e-4)


def test_a_ray_of_zero_weight_may_hold_anything():
    weights = W * (W > 1)
    assert Robust(A, np.where(weights, Y, np.nan), weights)(TRUTH) == Robust(A, Y, weights)(TRUTH)


def test_odls_derivative_and_grad():
    for f in (Robust(A, Y), orc.LeastSquares(A, Y), Robust(A, Y) + R):
        x, v = A.domain.element(TRUTH), random(A.domain)
        assert f.derivative(x)(v) == pytest.approx(np.vdot(f.grad(TRUTH), v), rel=1e-3)


def test_a_functional_that_ties_rays_together_is_not_split():
    with pytest.raises(orc.InputError, match="another DataTerm"):
        orc.ordered_subsets(orc.Roughness(A.range) @ (A - Y))


def test_a_summed_value_is_refused():
    class Summed(Squares):
        def value(self, p, y):
            return np.sum((p - y) ** 2)

    with pytest.raises(orc.InputError, match="Do not sum"):
        Summed(A, Y)(TRUTH)


def test_the_formula_of_one_of_ours_cannot_be_changed_in_silence():
    with pytest.raises(TypeError, match="subclass of DataTerm"):

        class Other(orc.LeastSquares):
            def value(self, p, y):
                return abs(p - y)


class Doubled(orc.Projector):
    def _call(self, x):
        return 2 * super()._call(x)


def test_a_subclass_that_overrides_odls_methods_is_minimised_as_written():
    class Halved(orc.Roughness):
        def _call(self, x):
            return super()._call(x) / 2

        @property
        def gradient(self):
            return 0.5 * super().gradient

    class Whole(Doubled):
        @property
        def adjoint(self):
            return 2 * super().adjoint

    expected = orc.lbfgs(orc.LeastSquares(2 * A, 2 * Y) + R)
    for solve in (orc.lbfgs, orc.pdhg):
        found = solve(orc.LeastSquares(Whole(A.domain, A.geometry), 2 * Y) + 40 * Halved(A.domain))
        assert distance(found, expected) < 5e-3


def test_one_that_overrides_only_the_value_is_refused():
    class Shifted(orc.LeastSquares):
        def _call(self, x):
            return super()._call(x - 1)

    with pytest.raises(TypeError, match="Shifted"):
        orc.lbfgs(Shifted(odl.IdentityOperator(A.domain), TRUTH))
    with pytest.raises(TypeError, match="Doubled"):
        orc.lbfgs(orc.LeastSquares(Doubled(A.domain, A.geometry), Y))


@pytest.mark.parametrize("eps", [None, 0])
@pytest.mark.parametrize(
    ("mean", "background"),
    [(lambda p: p, 0), (lambda p: np.maximum(p, 1e-6), 0), (lambda p: p + 1, 1)],
    ids=["plain", "clipped", "background"],
)
def test_a_poisson_term_whose_empty_bins_have_no_best_fit(mean, background, eps):
    class Poisson(orc.DataTerm):
        def value(self, p, y):
            return p - y * np.log(mean(p))

        def derivative(self, p, y):
            return 1 - y / mean(p)

    counts = orc.simulate.emission(30 * (A @ TRUTH) + background, seed=0)
    TV = orc.TotalVariation(A.domain, eps=eps)
    own, ours = (
        distance(orc.reconstruct(term, TV, tol=1e-3), 30 * TRUTH)
        for term in (Poisson(A, counts), orc.PoissonLikelihood(A, counts, background))
    )
    assert own < 1.15 * ours


@pytest.mark.parametrize("factor", [-1, 2])
def test_a_wrong_derivative_is_named(factor):
    class Wrong(Squares):
        def derivative(self, p, y):
            return factor * (p - y)

    with pytest.raises(orc.InputError, match="derivative of Wrong"):
        orc.reconstruct(Wrong(A, Y), R)


def test_a_robust_term_keeps_thin_dense_edges():
    head = orc.phantoms.shepp_logan(72, value=0.15)
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, head), 1e4, seed=0)
    prepared, TV = orc.prepare(Robust(A, y)), orc.TotalVariation(A.domain)
    weight = prepared.weight_for(TV)
    errors = [distance(prepared.solve(TV, k * weight), head.image(A.domain)) for k in (1, 0.3, 3)]
    assert errors[0] < 1.25 * min(errors)
