"""From a study's folder to an image in Bq/mL, with one command."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pydicom
import pytest

import odlrecon as orc
from tests.helpers import distance
from tests.patient_files import (
    SECONDS,
    SENSITIVITY,
    in_the_liver,
    marker,
    read_with_nibabel,
    slice_points,
    write_ct,
    write_nm_volume,
    write_projections,
    write_study,
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"), direction=-1, lying="FFS")


@pytest.fixture
def run(command, study):
    def run(*flags, folder=study):
        status, said, errors = command(
            "reconstruct", folder, "-o", "out.nii", "--force", "--sensitivity", SENSITIVITY, *flags
        )
        assert (status, errors) == (0, "")
        run.said = said
        return in_the_liver("out.nii")

    return run


def test_the_true_activity_comes_back(run):
    assert run().mean() == pytest.approx(1, abs=0.05)
    assert re.search("2 of .*the photopeak", run.said)
    assert re.search("attenuation +from CT", run.said)
    assert json.loads(Path("out.nii.json").read_text())["parameters"]["unit"] == "Bq/mL"


@pytest.mark.slow
def test_each_correction_can_be_left_out(run):
    assert run("--no-scatter").mean() > 1.1
    assert run("--no-attenuation").mean() < 0.5
    assert run("--view-time", 2 * SECONDS).mean() == pytest.approx(0.5, abs=0.03)
    assert run("--energy", 140).mean() > 1.1
    assert run("-m", "em-tv", "--subsets", 5, "--prefilter", "none").mean() == pytest.approx(
        1, abs=0.1
    )


@pytest.mark.slow
def test_the_default_is_smoothed_and_a_named_method_is_not(run):
    def roughness(*flags):
        run(*flags)
        return np.abs(np.diff(read_with_nibabel("out.nii")[0], 2)).mean()

    assert roughness() < 0.7 * roughness("--smooth", 0)
    assert roughness("-m", "mlem", "--subsets", 8) == roughness(
        "--smooth", 0, "--subsets", 8, "--n-iter", 4
    )


@pytest.mark.slow
def test_a_data_sheet_gives_the_blur(run):
    blur = orc.Collimator.from_holes(3, 40, 250, energy=208, intrinsic_fwhm=0)
    quick = ["--n-iter", 1, "--subsets", 6]
    expected = run(*quick, "--collimator", f"{blur.sigma0},{blur.slope}")
    assert distance(run(*quick, "--collimator-holes", "3,40,0"), expected) < 1e-5
    assert distance(run(*quick, "--collimator-holes", "3,40,20"), expected) > 1e-2


@pytest.mark.slow
def test_bed_positions_are_named_and_can_be_chosen(run, command, study):
    shutil.copytree(study, "two")
    file = pydicom.dcmread("two/spect.dcm")
    for head in file.DetectorInformationSequence:
        head.ImagePositionPatient[2] += 300
    file.save_as("two/upper.dcm")
    status, _, errors = command("reconstruct", "two", "-o", "out.nii")
    assert status == 2
    assert re.search(r"1 is .*upper.dcm.* 710 mm; 2 is .*spect.dcm.* 410 mm.*--bed", errors)
    assert run("--bed", 2, folder="two").mean() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_of_several_series_the_ct_for_attenuation_is_taken(run, study):
    shutil.copytree(study, "many")
    points = slice_points("HFS", (8, 8, 60), (10, 10, 1))
    write_ct("many/heart", points, np.zeros(points.shape[:-1]))
    write_ct("many/scout", 9 * points[:2], np.zeros((2, 8, 8)), ImageType=["A", "B", "LOCALIZER"])
    across = slice_points("coronal", (8, 60, 3), (90, 9, 9))
    write_ct("many/reformatted", across, np.zeros(across.shape[:-1]))
    write_nm_volume("many/recon.dcm", points, np.ones(points.shape[:-1]))
    assert run(folder="many").mean() == pytest.approx(1, abs=0.05)


def test_another_patients_ct_is_not_used(command, scratch):
    points = slice_points("HFS")
    write_ct("study/ct", points, marker(points), PatientID="A")
    write_projections("study/nm", {(126, 154): np.ones((6, 4, 8))}, [0], 60, 4, PatientID="B")
    status, _, errors = command("reconstruct", "study", "-o", "out.nii")
    assert (status, "another Patient ID" in errors) == (2, True)
