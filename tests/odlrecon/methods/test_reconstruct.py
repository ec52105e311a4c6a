"""The road that every composition takes."""

import pickle

import numpy as np
import odl
import pytest

import odlrecon as orc
from odlrecon.methods import reconstruct as road
from odlrecon.methods.defaults import estimates
from tests.helpers import beam, blobs, distance, turn
from tests.odlrecon.methods import dense_case as case


def scan(pixels=40, cells=56, photons=1e4):
    A = orc.Projector(orc.image_space((pixels, pixels), 2), beam("flat", turn(45), cells, 1.6))
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, blobs()), photons, seed=0)
    return A, y, blobs().image(A.domain)


A, Y, TRUTH = scan()
SPACE = A.domain
DATA, TV = orc.LeastSquares(A, Y), orc.TotalVariation(SPACE)
SCANS = {"whole": {}, "zoomed": {"pixels": 24}, "truncated": {"pixels": 28, "cells": 36}}


def cross(space):
    """A penalty of a user's own: the differences along both diagonals."""

    def steps(x):
        return x[1:, 1:] - x[:-1, :-1], x[1:, :-1] - x[:-1, 1:]

    def gradient(x):
        down, up = (t / np.hypot(t, 5e-4) for t in steps(x))
        g = np.zeros_like(x)
        g[1:, 1:] += down
        g[:-1, :-1] -= down
        g[1:, :-1] += up
        g[:-1, 1:] -= up
        return g

    return orc.functional(space, lambda x: np.hypot(steps(x), 5e-4).sum(), gradient)


PENALTIES = {
    "quadratic": orc.Roughness,
    "Huber": lambda space: orc.Roughness(space, orc.Huber(1e-3)),
    "wavelets": orc.WaveletSparsity,
    "own": cross,
    "TGV": orc.TGV,
}


@pytest.mark.parametrize("kind", SCANS)
def test_composed_tv_is_tv(kind):
    A, y, _ = scan(**SCANS[kind])
    composed = orc.reconstruct(orc.LeastSquares(A, y), orc.TotalVariation(A.domain))
    np.testing.assert_array_equal(composed, orc.tv(A, y))
    assert (composed.parameters["enclosing_shape"] is None) == (kind == "whole")


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        pytest.param(name, kind, marks=[pytest.mark.slow] * (kind != "whole" or name == "TGV"))
        for name in PENALTIES
        for kind in SCANS
    ],
)
def test_the_automatic_weight_is_near_the_best_at_any_scale(name, kind):
    A, y, truth = scan(**SCANS[kind])
    prepared, penalty = orc.prepare(orc.LeastSquares(A, y)), PENALTIES[name](A.domain)
    result = prepared.solve(1000 * penalty)
    weight = 1000 * result.parameters["weight"]
    assert prepared.weight_for(penalty) == pytest.approx(weight, rel=0.02)
    best = min(distance(prepared.solve(penalty, 2.0**k * weight), truth) for k in (-2, -1, 1, 2))
    assert distance(result, truth) < 1.15 * best


def test_a_large_scan_finds_the_weight_without_projecting_for_each_trial():
    space = orc.image_space((160, 160), 0.5)
    A = orc.Projector(space, orc.parallel_beam(turn(130, 180), 170, 0.5))
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, blobs()), 1e4, seed=0)
    prepared, truth = orc.prepare(orc.LeastSquares(A, y, np.exp(-y))), blobs().image(space)
    weight = prepared.weight_for(R := orc.Roughness(space))
    lower, found, higher = (distance(prepared.solve(R, k * weight), truth) for k in (0.4, 1, 2.5))
    assert found < 1.05 * min(lower, higher)


def test_it_minimises_the_objective():
    data = orc.LeastSquares(case.A, case.Y, case.WEIGHTS)
    options = {name: case.TIGHT[name] for name in case.TIGHT.keys() - {"weights", "eps"}}
    result = orc.reconstruct(
        data, orc.TotalVariation(case.SPACE, eps=case.TIGHT["eps"]), 30, **options
    )
    assert distance(result, case.minimiser((30, case.IDENTITY, 0))) < 1e-5


COUNTS = orc.PoissonLikelihood(50 * A, orc.simulate.emission(50 * A(TRUTH), seed=0))


@pytest.mark.parametrize(
    ("data", "penalty", "solver"),
    [
        (DATA, TV, "lbfgs"),
        (DATA, None, "lbfgs"),
        (DATA, orc.TotalVariation(SPACE, eps=0), "pdhg"),
        (orc.L1Norm(A.range) @ (A - Y), TV, "pdhg"),
        (orc.TransmissionLikelihood(A, np.round(1e4 * np.exp(-Y)), 1e4), TV, "lbfgs"),
        (COUNTS, None, "mlem"),
        (COUNTS, TV, "lbfgs"),
        (COUNTS, orc.RelativeDifference(SPACE), "ordered_subsets"),
    ],
)
def test_the_solver_suits_the_terms_and_not_the_options_for_stopping(data, penalty, solver):
    result = orc.reconstruct(data, penalty, tol=1e-3)
    assert result.parameters["solver"] == solver
    assert distance(result, TRUTH) < (0.4 if penalty is None else 0.13)
    assert orc.reconstruct(data, penalty, n_iter=60).parameters["solver"] == solver


def test_counts_with_no_bounds_get_a_solver_that_needs_none():
    result = orc.reconstruct(COUNTS, orc.RelativeDifference(SPACE), 1, bounds=None, n_iter=3)
    assert result.parameters["solver"] == "pdhg"


@pytest.mark.parametrize(
    "data",
    [
        1000 * DATA,
        DATA + DATA,
        orc.LeastSquares(A.subset(np.s_[::2]), Y[::2])
        + orc.LeastSquares(A.subset(np.s_[1::2]), Y[1::2]),
        odl.functionals.L2NormSquared(A.range) @ (A - Y),
        orc.PotentialSum(A.range, orc.Quadratic()) @ (A - Y),
        orc.LeastSquares(-1.0 * A, -Y),
    ],
)
def test_the_same_problem_gives_the_same_picture(data):
    assert distance(orc.reconstruct(data, TV), orc.tv(A, Y)) < 0.01


@pytest.mark.parametrize("rule", ["held-out", "discrepancy"])
def test_a_rule_is_that_of_choose_weight_and_allows_for_a_zoom(rule):
    A, y, truth = scan(pixels=24)
    terms = orc.LeastSquares(A, y), orc.TotalVariation(A.domain)
    options = {"noise": 0.02} if rule == "discrepancy" else {}
    choice = orc.choose_weight(*terms, rule=rule, **options)
    assert choice.result.image.mean() == pytest.approx(truth.mean(), rel=0.02)
    if not options:
        np.testing.assert_array_equal(orc.reconstruct(*terms, rule), choice.result)


def test_a_sweep_prepares_once(monkeypatch):
    calls = []
    for module, name in (
        (road, "inside_grid"),
        (estimates, "smooth_start"),
        (estimates, "tv_weight"),
    ):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=function: calls.append(f) or f(*a))
    prepared = orc.prepare(DATA)
    runs = orc.sweep(prepared.solve, {"penalty": [TV, 2 * TV], "weight": ["auto", 0.1]})
    assert len(calls) == 3 and None not in runs.results


def test_prepared_data_serve_any_solver_and_travel():
    A, y, truth = scan(pixels=24)
    data = orc.LeastSquares(A, y)
    prepared = pickle.loads(pickle.dumps(orc.prepare(data)))
    penalty = 0.2 * orc.TotalVariation(A.domain, eps=prepared.eps)
    assert distance(orc.gp_bb(prepared.data + penalty, prepared.start), truth) < 0.06
    np.testing.assert_array_equal(orc.prepare(prepared.data).data.data, prepared.data.data)
    with pytest.warns(orc.ReconstructionWarning, match="outside the image grid"):
        orc.lbfgs(data + penalty)  # the user's own term is as it was


def test_the_options_of_prepare():
    data = orc.LeastSquares(*scan(pixels=24)[:2])
    assert orc.prepare(data, enclose=False).enclosing_shape is None
    assert orc.prepare(data, bounds=(0, 0.01)).start.max() == pytest.approx(0.01)
    prior = 7 - 100 * TRUTH
    assert distance(orc.prepare(DATA).starting_from(prior, fit_values=True).start, TRUTH) < 0.1
    assert distance(orc.prepare(DATA).starting_from(prior).start, prior) == 0


def test_a_nonlinear_model():
    transmitted = orc.pointwise(A.range, lambda p: np.exp(-p), lambda p: -np.exp(-p)) @ A
    prepared = orc.prepare(orc.LeastSquares(transmitted, np.exp(-Y)))
    weight = prepared.weight_for(TV)
    errors = [distance(prepared.solve(TV, k * weight), TRUTH) for k in (1, 0.3, 3)]
    assert errors[0] < min(0.06, 1.3 * min(errors))  # the thin rays outweigh all others


def test_several_unknowns():
    low, high = orc.unknowns(SPACE, SPACE)
    data = DATA @ low + orc.LeastSquares(A, 0.5 * Y) @ high
    result = orc.reconstruct(data, orc.TotalVariation(SPACE**2, eps=1e-8))
    assert distance(result, np.array([TRUTH, 0.5 * TRUTH])) < 1.4 * distance(orc.tv(A, Y), TRUTH)


def test_a_constraint_among_the_data_keeps_its_meaning():
    capped = DATA + odl.functionals.IndicatorBox(SPACE, 0, 0.015)
    assert orc.reconstruct(capped, TV, tol=1e-3).image.max() == pytest.approx(0.015)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((DATA, None, 0.1), "needs a penalty"),
        ((DATA, TV, "best"), "weight must be.*held-out"),
        ((TV, DATA), "data term comes first"),
        ((DATA, orc.at_most(TV, 1)), "no weight"),
        ((DATA, orc.TotalVariation(A.range)), "same space"),
        ((A, Y), "data must be an ODL functional"),
        ((DATA, -1 * TV), "no automatic weight"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(orc.InputError, match=message):
        orc.reconstruct(*arguments)


def test_ctrl_c_while_preparing_keeps_no_image_of_another_grid(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(orc.Roughness, "_evaluate", interrupt)
    with pytest.raises(KeyboardInterrupt) as stop:
        orc.tv(*scan(pixels=24)[:2])
    assert not isinstance(stop.value, orc.Interrupted)


def test_the_default_bounds_mean_the_same_when_written_out_or_pickled():
    expected = orc.reconstruct(COUNTS)
    np.testing.assert_array_equal(orc.reconstruct(COUNTS, bounds=(0, None)), expected)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(orc.prepare(COUNTS))).solve(), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": None}, "Give them to prepare"),
        ({"n_subsets": 4, "memory": 4}, "ordered_subsets, which has no option 'memory'"),
        ({"solver": orc.cgls}, "no objective"),
        ({"weight": "gcv", "fidelity": 3}, "only one"),
    ],
)
def test_an_option_that_cannot_have_its_effect_is_refused(options, message):
    with pytest.raises((orc.InputError, TypeError), match=message):
        orc.prepare(DATA).solve(TV, **options)


@pytest.mark.parametrize("weight", ["auto", 1])
def test_data_of_the_wrong_sign_or_of_nothing(weight):
    with pytest.warns(orc.ReconstructionWarning, match="negative values"):
        orc.tv(A, -Y, weight)
    with pytest.warns(orc.ReconstructionWarning, match="start unchanged"):
        assert not orc.reconstruct(
            orc.LeastSquares(A, 0 * Y), orc.Roughness(SPACE), weight
        ).image.any()


def test_a_nonlinear_model_on_a_zoom_is_warned_of():
    A, y, _ = scan(pixels=24)
    transmitted = orc.pointwise(A.range, lambda p: np.exp(-p), lambda p: -np.exp(-p)) @ A
    with pytest.warns(orc.ReconstructionWarning, match="holds the whole object"):
        orc.reconstruct(orc.LeastSquares(transmitted, np.exp(-y)), orc.TotalVariation(A.domain))


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_penalty_on_the_image_in_another_unit_gives_the_same_picture(unit):
    assert (
        distance(orc.reconstruct(DATA, TV @ odl.ScalingOperator(SPACE, unit)), orc.tv(A, Y)) < 2e-3
    )
