"""`posterior` beside dense algebra, images drawn from the prior, and a long Metropolis chain."""

import time

import numpy as np

import odlrecon as orc
from tests.odlrecon.analysis.sampling.references import (
    TVCase,
    coverage,
    errors,
    gaussian_case,
    sparse_case,
)

SEED = 100  # the sampler was tuned on seeds below 20


def compare(name, objective, mean, std, bounds=None, n=1000):
    start = time.perf_counter()
    found = orc.posterior(objective, n=n, seed=SEED, bounds=bounds)
    seconds = time.perf_counter() - start
    ratio, scatter, shift = errors(found, mean, std)
    print(
        f"  {name:30} n {n:4}  std ratio {ratio:.3f}  std error {scatter:.1%}  "
        f"mean error {shift:.3f} std  R-hat {found.r_hat.max():.2f}  {seconds:.1f} s",
        flush=True,
    )


def run():
    for index, pixel in enumerate((0.1, 3)):
        objective, _, mean, std = gaussian_case(pixel, SEED + index, size=24)
        compare(f"Gaussian 24², pixel {pixel}", objective, mean, std, n=500)
    for name, size, views, options, lower, sweeps, n in (
        ("TV 24²", 24, 10, {}, -np.inf, 100_000, 1000),
        ("Poisson + TV 16², x ≥ 0", 16, 10, {"counts": True}, 0.0, 100_000, 1000),
        ("TV 64², x ≥ 0", 64, 30, {}, 0.0, 20_000, 200),
    ):
        case = TVCase(size, views, SEED, **options)
        compare(name, case.objective, *case.reference(lower, sweeps), (lower, None), n)
    for name, draw, n in (
        ("Gaussian, pixel 0.1", lambda seed: gaussian_case(0.1, seed)[:2], 30),
        ("Gaussian, pixel 3", lambda seed: gaussian_case(3, seed + 50)[:2], 30),
        ("Poisson + exponential prior", sparse_case, 200),
    ):
        shares = []
        for seed in range(SEED, SEED + 20):
            objective, truth = draw(seed)
            shares.append(coverage(orc.posterior(objective, n=n, seed=seed), truth))
        print(f"  {name:30} 90 % intervals cover {np.mean(shares):.1%} in 20 images", flush=True)
