"""Ten iterations of eight subsets at 128³ and 120 views, beside PyTomography on the CPU."""

import numpy as np

import odlrecon as orc
from tests.benchmarks.timing import peak_bytes, seconds
from tests.helpers import turn


def run():
    space, geometry = (
        orc.image_space((128,) * 3, 3.32),
        orc.parallel_beam(turn(120), (128, 128), 3.32),
    )
    activity, mu = (phantom.image(space) for phantom in orc.phantoms.nema_iec())
    models = {
        "plain": {},
        "attenuation and blur": {
            "attenuation": mu,
            "collimator": orc.Collimator(1.466, 0.0163, 200),
        },
    }
    times = {}
    for name, model in models.items():
        counts = orc.simulate.emission(
            orc.SPECTProjector(space, geometry, **model)(activity), total=1e7, seed=0
        )

        def solve(n_iter=10, model=model, counts=counts):
            A = orc.SPECTProjector(space, geometry, **model)
            orc.mlem(orc.PoissonLikelihood(A, counts), n_iter=n_iter, n_subsets=8)

        peak, times[name] = peak_bytes(lambda: solve(1)), seconds(solve)
        print(f"  {name}: {times[name]:.1f} s in {peak / 1e6:.0f} MB", flush=True)
    for name, model in models.items():
        peer = 10 * seconds(pytomography_iteration(counts, mu if model else None))
        print(
            f"  {name}: PyTomography {peer:.0f} s (ten times one iteration): "
            f"{peer / times[name]:.0f} times as fast"
        )


def pytomography_iteration(counts, mu):
    import torch
    from pytomography.algorithms import OSEM
    from pytomography.likelihoods import PoissonLogLikelihood
    from pytomography.metadata.SPECT import SPECTObjectMeta, SPECTProjMeta, SPECTPSFMeta
    from pytomography.projectors.SPECT import SPECTSystemMatrix
    from pytomography.transforms.SPECT import SPECTAttenuationTransform, SPECTPSFTransform

    effects = []
    if mu is not None:  # its lengths are cm
        effects = [
            SPECTAttenuationTransform(torch.tensor(10 * mu)),
            SPECTPSFTransform(SPECTPSFMeta((0.0163, 0.1466))),
        ]
    views = SPECTProjMeta((128, 128), [0.332] * 2, np.arange(120) * 3.0, np.full(120, 20.0))
    system = SPECTSystemMatrix(effects, [], SPECTObjectMeta([0.332] * 3, (128,) * 3), views)
    solver = OSEM(PoissonLogLikelihood(system, torch.tensor(counts, dtype=torch.float32)))
    solver(n_iters=1, n_subsets=8)  # it computes the sensitivities once, which is not counted
    return lambda: solver(n_iters=1, n_subsets=8)
