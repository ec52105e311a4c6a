"""Samples of a posterior, and their statistics."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from odlrecon.analysis.moments import Power
from odlrecon.analysis.sampling.mixing import Mixing
from odlrecon.display.show import show
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import element, natural
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import finite

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Posterior:
    """Samples of exp(−objective), as `posterior` returns them.

    With several unknowns, each image below has a part for each. In a complex image, the real and
    the imaginary part each have their own statistics.

    Attributes
    ----------
    mean : numpy.ndarray
        The posterior mean. If ``exact``, it is the minimiser and has no sampling error.
    std : numpy.ndarray
        The standard deviation of each pixel. Its relative sampling error is about 1/√(2 ess).
    n : int
        The number of samples.
    exact : bool
        Whether the posterior is Gaussian, and the samples are exact and independent.
    mixed : bool
        Whether the chains passed the check of mixing. It is True for exact samples.
    r_hat : numpy.ndarray
        The split R-hat of each pixel. It is near 1 where the chains agree.
    ess : numpy.ndarray
        The effective sample size of each pixel: how many independent samples are as good.
    thin : int or None
        The number of steps between two draws of a chain. It is None for exact samples.
    space : Space
        The space of the images.

    Examples
    --------
    >>> data = orc.LeastSquares(odl.IdentityOperator(odl.rn(1)), [3], weights=[4])
    >>> low, high = orc.posterior(data, n=1000, seed=0).interval(0.95)
    >>> round(float(low[0])), round(float(high[0]))
    (2, 4)
    """

    def __init__(
        self,
        space: Space,
        samples: Array,
        *,
        exact_mean: Array | None = None,
        mixing: Mixing | None = None,
        thin: int | None = None,
    ) -> None:
        self.space = space
        self.n = len(samples)
        self.exact = exact_mean is not None
        self.thin = thin
        self._samples = samples
        dtype = samples.dtype
        self._mean = samples.mean(0, np.float64).astype(dtype) if exact_mean is None else exact_mean
        variance = Power()
        for sample in samples:
            variance.add(sample.astype(np.float64) - self._mean, None)
        self._std = np.sqrt(variance.value(centred=not self.exact)).astype(dtype)
        mixing = mixing or Mixing(np.ones_like(self._std), np.full_like(self._std, self.n))
        self.mixed = mixing.is_mixed
        self.mean, self.std, self.r_hat, self.ess = (
            natural(space, image.astype(dtype)) for image in (self._mean, self._std, *mixing)
        )

    @property
    def samples(self) -> Array | list[tuple[Array, ...]]:
        """The n images, along the first axis. Unknowns of unequal shapes give a list."""
        each = [natural(self.space, sample) for sample in self._samples]
        return each if isinstance(self.mean, tuple) else np.stack(each)

    def interval(self, level: float = 0.9) -> tuple[Array, Array]:
        """The central credible interval of each pixel.

        Exact samples give Student's interval about the exact mean, which holds for any n. Chains
        give the quantiles of their samples.

        Parameters
        ----------
        level : float, default 0.9
            The probability that a pixel lies in its interval.

        Returns
        -------
        low, high : numpy.ndarray
            The images of the lower and the upper ends.
        """
        from scipy.special import stdtrit

        if not 0 < finite(level, "level") < 1:
            raise InputError(f"level must lie between 0 and 1, like 0.9 for 90 %, not {level}.")
        tail = (1 - level) / 2
        if self.exact:
            reach = float(stdtrit(self.n, 1 - tail)) * self._std
            low, high = self._mean - reach, self._mean + reach
        else:
            if tail * (self.n + 1) < 1 - 1e-9:
                raise InputError(
                    f"{self.n} samples are too few for a level of {level}. Call posterior with "
                    f"n={round(1 / tail)} or more."
                )
            ends = np.quantile(self._samples, [tail, 1 - tail], axis=0, method="weibull")
            low, high = ends.astype(self._samples.dtype)
        return natural(self.space, low), natural(self.space, high)

    def show(self) -> Figure:
        """Show the mean, one sample and the standard deviation, side by side.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It is also shown, in a notebook or in a window.
        """
        images = (element(self.space, x) for x in (self._mean, self._samples[-1], self._std))
        note = "" if self.mixed else " (not mixed)"
        titles = ["Posterior mean", "One sample", f"Standard deviation{note}"]
        return show(*images, titles=titles, window="each")

    def __repr__(self) -> str:
        kind = "exact" if self.exact else "mixed" if self.mixed else "not mixed"
        return f"Posterior({self._std.shape}, n={self.n}, {kind}, mean std={self._std.mean():.3g})"
