import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import beam, blobs, distance, small_projector, turn
from tests.odlrecon.methods import dense_case as case

METHODS = {
    "fbp": orc.fbp,
    "tv": orc.tv,
    "pocs_tv": orc.pocs_tv,
    "mlem": lambda A, y: orc.mlem(orc.PoissonLikelihood(A, y), n_iter=15),
    "em_tv": orc.em_tv,
    "pwls": lambda A, y: orc.pwls(A, y, np.exp(-y)),
    "spir": lambda A, y: orc.spir(A, y, orc.fbp(A, 0.8 * y)),
    "piccs": lambda A, y: orc.piccs(A, y, orc.fbp(A, 0.8 * y)),
}


@pytest.mark.parametrize("pixel", [0.1, 1, 3])
@pytest.mark.parametrize("name", METHODS)
def test_a_disc_comes_back_flat_and_true(name, pixel):
    A = orc.Projector(orc.image_space((64, 64), pixel), beam("flat", turn(90), 80, unit=pixel))
    centre = (3 * pixel, -2 * pixel)
    y = orc.simulate.line_integrals(A, orc.phantoms.disc(22 * pixel, value=0.02, center=centre))
    inside = orc.phantoms.disc(17 * pixel, center=centre).image(A.domain) == 1
    values = METHODS[name](A, y).image[inside] / 0.02
    assert abs(values.mean() - 1) < 0.01
    assert np.std(values) < 0.01


@pytest.mark.parametrize("method", [orc.spir, orc.piccs])
def test_a_prior_beats_tv_at_10_views_in_any_unit(rods, method):
    A, y, prior, truth = rods
    A, y = A.subset(slice(0, None, 2)), y[::2]
    result = method(A, y, prior)
    assert orc.metrics.rmse(result, truth) < 0.8 * orc.metrics.rmse(orc.tv(A, y), truth)
    assert distance(method(A, 1000 * y, 1000 * prior.image).image / 1000, result) < 2e-3


def test_bad_priors_are_refused(rods):
    A, y, prior, _ = rods
    with pytest.raises(orc.InputError, match="prior has shape"):
        orc.spir(A, y, prior.image[1:])
    with pytest.raises(orc.InputError, match=r"space=A\.domain"):
        orc.spir(A, y, orc.SimilarityFilter(prior.image))
    with pytest.raises(orc.InputError, match="from_hu"):
        orc.piccs(A, y, orc.to_hu(prior, 0.02))


CHOOSING = {
    "tv": (lambda **options: orc.tv(case.A, case.Y, **options), ["weight", "eps"]),
    "spir": (lambda **options: orc.spir(case.A, case.Y, case.PRIOR, **options), ["weight", "eps"]),
    "piccs": (
        lambda **options: orc.piccs(case.A, case.Y, case.PRIOR, **options),
        ["weight", "eps", "alpha"],
    ),
    "pwls": (lambda **options: orc.pwls(case.A, case.Y, **options), ["beta", "design"]),
}


@pytest.mark.filterwarnings("ignore:R-REG does not make")  # on these random weights
@pytest.mark.parametrize("name", CHOOSING)
def test_the_reported_choices_give_the_same_image(name):
    method, choices = CHOOSING[name]
    options = {"weights": case.WEIGHTS, "x0": case.PRIOR, "n_iter": 5}
    result = method(**options)
    assert (
        distance(method(**options, **{key: result.parameters[key] for key in choices}), result)
        < 1e-12
    )


@pytest.mark.parametrize("name", CHOOSING)
def test_a_factor_on_the_weights_changes_no_automatic_picture(name):
    plain, scaled = (CHOOSING[name][0](weights=c * case.WEIGHTS, n_iter=30) for c in (1, 1024))
    assert distance(scaled, plain) < 1e-3


@pytest.mark.parametrize("method", [orc.spir, orc.piccs])
def test_a_good_prior_in_other_grey_values_makes_a_good_start(method):
    y = case.A(case.TRUTH)
    assert distance(method(case.A, y, 0.7 * case.TRUTH, 1, n_iter=1), case.TRUTH) < 0.05


def test_a_prior_that_is_far_too_faint_is_refused():
    with pytest.raises(orc.InputError, match="from_hu"):
        orc.piccs(case.A, case.Y, 0.01 * case.PRIOR)


@pytest.mark.parametrize("method", [orc.fbp, orc.tv, orc.pocs_tv])
def test_counts_in_place_of_line_integrals_are_warned_of(method):
    A = orc.Projector(orc.image_space((24, 24), 3), beam("parallel", turn(30, 180), 48, 2))
    counts = orc.simulate.counts(orc.simulate.line_integrals(A, blobs()), 1e4, seed=0)
    with pytest.warns(orc.ReconstructionWarning, match="look like counts"):
        method(A, counts)


def test_a_truncated_pipe_is_not_taken_for_counts():
    A = orc.Projector(orc.image_space((24, 24), 3), beam("parallel", turn(30, 180), 72))
    pipe = orc.phantoms.disc(48, value=0.02) + orc.phantoms.disc(40, value=-0.02)
    assert orc.tv(A, orc.simulate.line_integrals(A, pipe)).parameters["enclosing_shape"]


def test_an_unknown_option_is_blamed_on_the_method():
    A = small_projector()
    with pytest.raises(TypeError, match=r"tv\(\) has no option 'niter'. Did you mean n_iter"):
        orc.tv(A, A.range.one(), niter=3)
    with pytest.raises(TypeError, match=r"pwls\(\) has no option 'lam'. It takes .*n_subsets"):
        orc.pwls(A, A.range.one(), None, lam=3)


@pytest.mark.parametrize(("degrees", "is_enough"), [(180, False), (228, True)])
def test_fbp_warns_if_a_fan_misses_lines_through_the_object(degrees, is_enough, recwarn):
    fan = orc.fan_beam(turn(degrees, degrees), 64, 4.4, source_origin=170, source_detector=340)
    A = orc.Projector(orc.image_space((48, 48), 3), fan)
    image = orc.fbp(A, orc.simulate.line_integrals(A, orc.phantoms.disc(60))).image
    assert (np.abs(image[np.hypot(*A.domain.meshgrid) < 52] - 1).max() < 0.05) == is_enough
    assert [w for w in recwarn if "needs 22" in str(w.message)] == (
        [] if is_enough else recwarn.list
    )
    assert len(recwarn) == (0 if is_enough else 1)


@pytest.mark.parametrize(("centre", "is_enough"), [((0, -30), True), ((0, 30), False)])
def test_the_arc_that_fbp_needs_depends_on_where_the_object_is(centre, is_enough, recwarn):
    fan = orc.fan_beam(turn(100, 190, -95), 64, 4.4, source_origin=170, source_detector=340)
    A = orc.Projector(orc.image_space((48, 48), 3), fan)
    image = orc.fbp(A, orc.simulate.line_integrals(A, orc.phantoms.disc(28, center=centre))).image
    inside = orc.phantoms.disc(22, center=centre).image(A.domain) == 1
    assert (np.abs(image[inside] - 1).max() < 0.03) == is_enough == (len(recwarn) == 0)
