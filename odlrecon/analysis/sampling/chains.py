"""Run several Langevin chains until they agree."""

from __future__ import annotations

import math
from concurrent.futures import Executor

import numpy as np

from odlrecon.analysis.sampling.langevin import Dynamics, Energy, Run
from odlrecon.analysis.sampling.mixing import Mixing, mixing_of
from odlrecon.analysis.sampling.warm_up import warm_up
from odlrecon.analysis.tasks import images
from odlrecon.operators.support.errors import warn
from odlrecon.operators.support.types import Array

FEWEST_DRAWS = 50  # of each chain: fewer cannot show whether it has mixed
_BURN_IN = 8  # draws, in which the chains part from their common start
_MOST_THIN = 400
_WANTED_HEAT = 0.02  # above it, the step is shortened
_MOST_HEAT = 0.05  # above it, there is a warning


def sample_chains(
    energy: Energy,
    start: Array,
    *,
    n: int,
    chains: int,
    thin: int | None,
    step_factor: float,
    seed: np.random.SeedSequence,
    executor: Executor | None,
) -> tuple[Array, Mixing, int]:
    """n samples, the check of their mixing, and the number of steps between two draws."""
    dynamics, x = warm_up(energy, start, seed)
    dynamics = dynamics.shortened(step_factor)
    steps = thin or min(dynamics.memory, _MOST_THIN)
    count = max(math.ceil(n / chains), FEWEST_DRAWS)
    starts = [x] * chains
    while True:
        runs = _runs(dynamics, starts, _BURN_IN + count, steps, seed, executor)
        draws = np.stack([run.images[_BURN_IN:] for run in runs])
        mixing = mixing_of(draws)
        heat = float(np.mean([run.heat for run in runs]))
        sure_heat = heat - 2 * dynamics.heat_error(chains * count * steps)
        is_hot = sure_heat > _WANTED_HEAT
        is_enough = mixing.is_mixed and np.median(mixing.ess) >= chains * count / 2
        if thin or steps >= _MOST_THIN or (is_enough and not is_hot):
            break
        # Go on from here with twice as many steps, and use only the new draws.
        starts, steps = list(draws[:, -1]), min(2 * steps, _MOST_THIN)
        if is_hot:
            dynamics = dynamics.shortened(0.6)

    if sure_heat > _MOST_HEAT:
        warn(
            f"The chains' steps are too long for this objective, so the variance is at least "
            f"{sure_heat:.0%} too high. Pass step_factor={step_factor / 2:g}."
        )
    if not mixing.is_mixed:
        warn(
            f"The chains have not mixed: R-hat is up to {mixing.r_hat.max():.2f}, and the worst pixel "
            f"has {mixing.ess.min():.0f} effective samples. The error bars are not reliable. Pass "
            f"thin={4 * steps}. If that does not help, the posterior may be improper or have "
            "several peaks."
        )
    kept = np.linspace(0, chains * count - 1, n).round().astype(int)
    samples = draws.reshape(-1, *x.shape)[kept]
    return samples, mixing._replace(ess=np.minimum(mixing.ess, n)), steps


def _runs(
    dynamics: Dynamics,
    starts: list[Array],
    count: int,
    thin: int,
    seed: np.random.SeedSequence,
    executor: Executor | None,
) -> list[Run]:
    tasks = list(zip(starts, seed.spawn(len(starts)), strict=True))
    return list(
        images(lambda task: dynamics.run(task[0], count, thin, task[1]), tasks, executor, "Chain")
    )
