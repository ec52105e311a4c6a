"""A simulated ¹⁷⁷Lu study: the activity from one command, and OSEM beside PyTomography's.

Each library reads the DICOM files by itself, and makes its own scatter estimate and its own
attenuation map. Both run 4 iterations of 8 subsets.
"""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import odlrecon as orc
from odlrecon.command import main
from tests.helpers import distance
from tests.patient_files import SENSITIVITY, in_the_liver, read_with_nibabel, write_study

SIZE, VIEWS = 64, 32


def from_one_command(folder):
    shares = []
    for seed, (direction, lying) in enumerate([(1, "HFS"), (-1, "FFS"), (1, "HFP"), (-1, "FFP")]):
        study = write_study(f"{folder}/{seed}", SIZE, VIEWS, direction, seed, lying)
        with contextlib.redirect_stdout(io.StringIO()):
            main(["reconstruct", study, "-o", f"{study}.nii", "--sensitivity", str(SENSITIVITY)])
        shares.append(in_the_liver(f"{study}.nii").mean())
    print(f"  liver: {np.mean(shares):.3f} ({min(shares):.3f} to {max(shares):.3f}) of the truth")


def by_pytomography(study):
    from pytomography.algorithms import OSEM
    from pytomography.io.SPECT import dicom
    from pytomography.likelihoods import PoissonLogLikelihood
    from pytomography.projectors.SPECT import SPECTSystemMatrix
    from pytomography.transforms.SPECT import SPECTAttenuationTransform

    file, slices = f"{study}/spect.dcm", list(map(str, Path(study, "ct").iterdir()))
    grid, camera = dicom.get_metadata(file, index_peak=1)
    sigma = 2 / 2.355  # cm
    scatter = dicom.get_energy_window_scatter_estimate(
        file, 1, 2, 3, proj_meta=camera, sigma_r=sigma, sigma_z=sigma
    )
    mu = dicom.get_attenuation_map_from_CT_slices(slices, file, index_peak=1)
    system = SPECTSystemMatrix([SPECTAttenuationTransform(mu)], [], grid, camera)
    likelihood = PoissonLogLikelihood(system, dicom.get_projections(file, index_peak=1), scatter)
    return OSEM(likelihood)(n_iters=4, n_subsets=8).numpy(), grid.affine_matrix


def by_odlrecon(study):
    scan = orc.load(study)
    likelihood = orc.PoissonLikelihood(scan.projector(attenuation=study), scan.data, scan.scatter)
    return orc.mlem(likelihood, n_iter=4, n_subsets=8)


def run():
    with tempfile.TemporaryDirectory() as folder:
        from_one_command(folder)
        study = f"{folder}/0"
        theirs, affine = by_pytomography(study)
        ours, points = read_with_nibabel(orc.save(f"{folder}/ours.nii", by_odlrecon(study)))

    # Each of our voxels is compared with theirs at the same point in the patient.
    indices = np.round((points - affine[:3, 3]) / affine.diagonal()[:3]).astype(int)
    theirs = theirs[tuple(np.moveaxis(indices, -1, 0))] / affine[0, 0]  # ours is per mm of path
    ours, theirs = (gaussian_filter(image, 1) for image in (ours, theirs))
    print(
        f"  OSEM: {distance(ours, theirs):.1%} from PyTomography's after a Gaussian of one voxel, "
        f"and {ours.sum() / theirs.sum():.3f} times its total"
    )
