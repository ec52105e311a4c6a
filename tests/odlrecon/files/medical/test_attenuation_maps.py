from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom
import pytest

import odlrecon as orc
from tests.helpers import distance
from tests.patient_files import (
    CT_MIDDLE,
    MIDDLE,
    centred,
    read_with_nibabel,
    slice_points,
    torso,
    write_ct,
    write_projections,
    write_study,
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"), size=20, views=12, lying="FFP")


@pytest.fixture(scope="module")
def scan(study):
    return orc.load(study)


@pytest.fixture(scope="module")
def ct(study):
    return orc.load_image(study / "ct")


@pytest.mark.slow
def test_every_form_gives_the_torsos_map(scan, study, ct, scratch):
    space = scan.projector().domain
    fine = [centred(3 * 20, 17 / 3)] * 3
    points = MIDDLE + np.stack(np.meshgrid(*fine, indexing="ij"), -1) * (1, -1, 1)
    expected = torso(points)[2].reshape(20, 3, 20, 3, 20, 3).mean((1, 3, 5))
    mu = orc.attenuation_from_ct(ct, 208)
    in_nifti = orc.save("ct.nii.gz", ct)
    forms = [
        study,
        str(study / "ct"),
        ct,
        mu,
        in_nifti,
        orc.save("mu.tif", mu),
        orc.resample(mu, space),
    ]
    for form in [*forms, orc.from_hu(orc.load_image(in_nifti), 0.0135)]:
        assert distance(scan.projector(attenuation=form).attenuation, expected) < 0.08
    assert (
        distance(orc.SPECTProjector(space, scan.geometry, attenuation=mu).attenuation, expected)
        < 0.08
    )


@pytest.mark.parametrize(
    ("shift", "kind", "message"),
    [
        ((0, 110, 0), orc.ReconstructionWarning, "outside the body"),
        ((0, 0, 200), orc.ReconstructionWarning, "beyond the ends"),
        ((0, 0, 900), orc.InputError, "does not overlap"),
    ],
)
def test_a_map_that_misses_the_activity_is_named(study, shift, kind, message, scratch):
    points = slice_points("HFS", (30, 30, 24), (12, 12, 12))
    write_ct("moved", points + np.array(shift) * (1, -1, 1), torso(points)[1])
    with pytest.raises(kind, match=message):
        orc.load(study).projector(attenuation="moved")


def test_the_ct_decides_what_the_position_in_the_header_means(scratch):
    """One head's position on the axis could also be a volume's corner, 160 mm from there."""
    write_study("study", size=20, views=12, position="axis")
    file = pydicom.dcmread("study/spect.dcm")
    del file.DetectorInformationSequence[1].ImagePositionPatient
    file.save_as("study/spect.dcm")
    scan = orc.load("study")
    assert "assumed" in scan.notes["place"]
    A = scan.projector(attenuation="study")
    middle = read_with_nibabel(orc.save("a.nii", A.domain.one()))[1].mean((0, 1, 2))
    assert middle == pytest.approx(MIDDLE, abs=0.01)


def test_a_scan_with_no_position_is_put_in_the_middle_of_the_ct(scratch):
    write_study("study", size=20, views=12, position=None)
    with pytest.warns(orc.ReconstructionWarning, match="no position"):
        A = orc.load("study").projector(attenuation="study")
    middle = read_with_nibabel(orc.save("a.nii", A.domain.one()))[1].mean((0, 1, 2))
    assert middle == pytest.approx(CT_MIDDLE, abs=0.01)


def test_what_cannot_be_fitted_is_refused(scan, ct):
    with pytest.raises(orc.InputError, match="no pixel size"):
        scan.projector(attenuation=ct.data)
    with pytest.raises(orc.InputError, match="--energy"):
        replace(scan, energy=None).projector(attenuation=ct)


def test_a_bare_map_that_is_upside_down_is_noticed(scan, ct):
    mu = scan.projector(attenuation=ct).attenuation
    np.testing.assert_array_equal(scan.projector(attenuation=mu).attenuation, mu)
    with pytest.warns(orc.ReconstructionWarning, match="upside down"):
        np.testing.assert_array_equal(scan.projector(attenuation=mu[..., ::-1]).attenuation, mu)


def test_counts_may_be_negative_after_a_subtraction(scan, ct):
    subtracted = replace(scan, data=scan.data - scan.scatter, scatter=None)
    assert (
        distance(*(each.projector(attenuation=ct).attenuation for each in (scan, subtracted))) == 0
    )


def test_each_bed_gets_its_own_ct(scratch):
    for name, rise, hu in [("b", 0, 0), ("a", 300, 100)]:
        points = slice_points("HFS", (8, 8, 8), (30, 30, 30))
        write_ct(
            f"study/ct {name}",
            points + np.array([0, 0, rise]),
            np.pad(np.full((8, 6, 6), hu), [(0, 0), (1, 1), (1, 1)], constant_values=-1000),
        )
        file = pydicom.dcmread(
            write_projections("nm", {(126, 154): np.ones((6, 8, 8))}, [0], 60, 9)
        )
        file.DetectorInformationSequence[0].ImagePositionPatient[2] += rise
        file.save_as(f"study/{name}.dcm")
    Path("study/screenshot.tif").touch()
    found = [
        orc.load("study", bed=n).projector(attenuation="study").attenuation.max() for n in (1, 2)
    ]
    assert found == pytest.approx(orc.attenuation_from_ct([100, 0], 140), rel=1e-4)
