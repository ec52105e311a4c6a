"""Error bars for a reconstruction, from samples of its posterior."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Literal

import numpy as np

from odlrecon.analysis.sampling.chains import FEWEST_DRAWS, sample_chains
from odlrecon.analysis.sampling.gaussian import Precision, as_squares
from odlrecon.analysis.sampling.langevin import Energy
from odlrecon.analysis.sampling.proper import refuse_improper, require_all_seen
from odlrecon.analysis.sampling.result import Posterior
from odlrecon.analysis.tasks import images
from odlrecon.operators.algebra.expressions import require_functional
from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.algebra.splitting.problem import hidden_spaces
from odlrecon.operators.algebra.terms import peeled, summands
from odlrecon.operators.functionals.fits.recognition import as_likelihood
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array, ArrayLike, Bounds, Functional, Seed
from odlrecon.operators.support.validation import positive, require_memory, whole
from odlrecon.solvers.loop import start_image
from odlrecon.solvers.pdhg import few_pdhg_steps

_START_ITERATIONS = 300


def posterior(
    objective: Functional,
    *,
    n: int = 200,
    seed: Seed = None,
    bounds: Bounds | Literal["auto"] = "auto",
    x0: ArrayLike | None = None,
    executor: Executor | None = None,
    chains: int = 4,
    thin: int | None = None,
    step_factor: float = 1,
) -> Posterior:
    """Draw images from the posterior exp(−objective), which gives each pixel an error bar.

    The data term must be the negative log-likelihood. So the weights of `LeastSquares` must be the
    true inverse variances of the data. The penalty, with its weight, is the negative log of the prior.

    `LeastSquares` and quadratic penalties with no bounds give exact samples, with one linear solve
    for each. Any other objective is sampled by proximal Langevin chains, and a warning says if they
    have not mixed. An objective that leaves some change of the image free is an error.

    Parameters
    ----------
    objective : Functional
        A sum of data terms and penalties. Each needs a gradient or a proximal. `TGV` and `at_most`
        are not supported.
    n : int, default 200
        The number of samples, which are all kept in memory. The relative error of a pixel's
        standard deviation is about 1/√(2n). Each chain makes at least 50 draws, whatever n is.
    seed : int or numpy.random.Generator, optional
        The same integer gives the same samples on any executor. The default gives new samples.
    bounds : (lower, upper), None or "auto", default "auto"
        Limits on each pixel, outside which the prior is zero. Each is a number, an image or None.
        "auto" is (0, None) for emission counts, and otherwise no bounds, unlike in the solvers.
    x0 : array-like, optional
        Where the chains start, such as the reconstruction. The default is a rough minimiser.
    executor : concurrent.futures.Executor, optional
        Runs the exact samples or the chains in parallel, each on one core: a process pool, say, or
        Dask's ``client.get_executor()``. By default they run one after another.
    chains : int, default 4
        The number of chains, which share the n samples.
    thin : int, optional
        The number of steps between two draws of a chain. By default it doubles until the chains
        mix, up to 400, and the step is shortened if the chains show its bias.
    step_factor : float, default 1
        Shortens the chains' automatic step. With 0.5, their small bias falls and the time doubles.

    Returns
    -------
    Posterior
        The ``.samples``, with ``.mean``, ``.std``, ``.interval(level)`` and ``.show()``. The check
        of mixing is in ``.mixed``, ``.r_hat`` and ``.ess``.

    Examples
    --------
    >>> space = orc.image_space((16, 16))
    >>> data = orc.LeastSquares(odl.IdentityOperator(space), space.one(), np.full((16, 16), 100))
    >>> round(float(orc.posterior(data, seed=0).std.mean()), 2)
    0.1
    """
    require_functional(objective, "objective")
    _require_a_density(objective)
    space = objective.domain
    n, chains = whole(n, "n", minimum=2), whole(chains, "chains", minimum=2)
    thin = None if thin is None else whole(thin, "thin")
    if positive(step_factor, "step_factor") > 1:
        raise InputError("step_factor must be at most 1. A longer step can make a chain diverge.")
    if isinstance(bounds, str) and bounds == "auto":
        has_counts = any(as_likelihood(part) for part in summands(objective))
        bounds = (0, None) if has_counts else None
    box = Box(space, bounds)
    start = start_image(space, x0)
    root = np.random.SeedSequence(np.random.default_rng(seed).integers(2**63))

    squares = as_squares(objective) if box.is_open else None
    held = 2 * n if squares is not None else 3 * max(n, chains * FEWEST_DRAWS)
    require_memory(held * start.nbytes, "The samples", "Lower n, or use a coarser grid.")
    if squares is not None:
        return _exact(objective, Precision(space, squares), start, root.spawn(n), executor)

    require_all_seen(objective, box)
    energy = Energy(objective, box)
    if np.all(energy.lower == energy.upper):
        raise InputError("The bounds fix every pixel, so there is nothing to sample. Widen them.")
    if x0 is None:
        start = few_pdhg_steps(objective, box, start, _START_ITERATIONS)
    samples, mixing, thin = sample_chains(
        energy,
        energy.box.clip(start),
        n=n,
        chains=chains,
        thin=thin,
        step_factor=step_factor,
        seed=root,
        executor=executor,
    )
    return Posterior(space, samples, mixing=mixing, thin=thin)


def _exact(
    objective: Functional,
    precision: Precision,
    start: Array,
    seeds: list[np.random.SeedSequence],
    executor: Executor | None,
) -> Posterior:
    if precision.flat_direction() is not None:
        refuse_improper()
    mean, converged = precision.minimiser(objective, start)
    deviations, solved = zip(*images(precision.deviation, seeds, executor, "Sample"), strict=True)
    if not (converged and all(solved)):
        warn(
            "Conjugate gradients did not converge, so the error bars are too small. The posterior "
            "is nearly improper. Raise the penalty's weight."
        )
    samples = np.stack(deviations)
    samples += mean
    return Posterior(objective.domain, samples, exact_mean=mean)


def _require_a_density(objective: Functional) -> None:
    for part in summands(objective):
        if getattr(peeled(part).leaf, "bounded", None) is not None:
            raise InputError(
                f"posterior cannot keep to the constraint {formula(part)}. Add its functional to "
                "the objective as a term."
            )
        if list(hidden_spaces(part)):
            raise InputError(
                f"posterior cannot sample {formula(part)}, whose value is a minimum over a hidden "
                "unknown. Use TotalVariation or Roughness."
            )
