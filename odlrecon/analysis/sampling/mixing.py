"""Judge whether chains have mixed (Gelman et al. 2013, Bayesian Data Analysis, section 11.4)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from odlrecon.operators.support.types import Array

_USUAL_LIMIT = 1.1  # of R-hat. Among many pixels, chance alone takes a few above it.
_SHARE_BY_CHANCE = 0.01
_HARD_LIMIT = 1.2


class Mixing(NamedTuple):
    """The split R-hat of each pixel, and its effective sample size."""

    r_hat: Array
    ess: Array

    @property
    def is_mixed(self) -> bool:
        share = np.mean(self.r_hat > _USUAL_LIMIT)
        return bool(share <= _SHARE_BY_CHANCE and self.r_hat.max() <= _HARD_LIMIT)


def mixing_of(chains: Array) -> Mixing:
    """Compare the halves of all chains with each other. The axes are (chain, draw, pixels...)."""
    length = chains.shape[1] // 2
    halves = [half for chain in chains for half in (chain[:length], chain[-length:])]
    within = np.mean([half.var(0, np.float64, ddof=1) for half in halves], axis=0)
    between = np.var([half.mean(0, np.float64) for half in halves], axis=0, ddof=1)
    total = within * (length - 1) / length + between
    count = len(halves) * length
    with np.errstate(divide="ignore", invalid="ignore"):  # the bounds may fix a pixel
        r_hat = np.where(total > 0, np.sqrt(total / within), 1)
        ess = np.where(total > 0, len(halves) * total / between, count)
    return Mixing(r_hat, np.minimum(ess, count))
