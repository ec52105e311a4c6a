"""32 noise samples at 256², 655 views and 1024 cells, beside 32 cold starts."""

import odlrecon as orc
from odlrecon.studies.noise import paper_noise
from odlrecon.studies.noise_cases import methods, scanner
from tests.benchmarks.timing import seconds


def run():
    A = scanner(256, 655, 1024)
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, orc.phantoms.head()), 6e4, seed=0)
    for name, reconstruct in methods(A, y, None, 6e4, paper_noise("uniform", 40)).items():
        ours = seconds(lambda f=reconstruct: orc.noise_maps(f, y, 6e4, seed=0))
        cold = 32 * seconds(lambda f=reconstruct: f(y, A.domain.zero()))
        print(f"  {name}: {ours:.0f} s, {cold / ours:.1f} times as fast as from zero", flush=True)
