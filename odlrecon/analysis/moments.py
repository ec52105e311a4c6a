"""Variances and covariances of arrays, summed one sample at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from odlrecon.operators.support.arrays import reciprocal
from odlrecon.operators.support.types import Array


class Covariance:
    """The mean of ``a · conj(b)``, entry by entry."""

    def __init__(self) -> None:
        self.count = 0
        # Sums over the samples. Each becomes an array when the first sample is added.
        self._a: Any = 0.0
        self._b: Any = 0.0
        self._products: Any = 0.0

    def add(self, a: Array, b: Array) -> None:
        self.count += 1
        self._products += a * b.conj()
        self._a += a
        self._b = self._a if b is a else self._b + b

    def value(self, centred: bool) -> Array:
        """The covariance about the samples' own means if ``centred``, and otherwise about zero."""
        if not centred:
            return self._products / self.count
        return (self._products - self._a * np.conj(self._b) / self.count) / (self.count - 1)


class Power:
    """The variance of each entry of real or complex samples, with an optional control variate.

    A control variate is a cheap quantity that is correlated with the sample. Regression on it
    explains a part of the variance. Many more draws of the control alone then give the size of
    that part more accurately.
    """

    def __init__(self) -> None:
        self._own = Covariance()  # of the samples
        self._shared = Covariance()  # of the samples with their controls
        self._paired = Covariance()  # of the controls that have a sample
        self._all = Covariance()  # of all the controls

    def add(self, sample: Array | None, control: Array | None) -> None:
        if sample is not None:
            self._own.add(sample, sample)
        if control is not None:
            self._all.add(control, control)
            if sample is not None:
                self._shared.add(sample, control)
                self._paired.add(control, control)

    def plain(self, centred: bool) -> Array:
        """The variance from the samples alone."""
        return np.maximum(self._own.value(centred).real, 0)

    def value(self, centred: bool) -> Array:
        """The variance, corrected by the control if there is one."""
        if not self._all.count:
            return self.plain(centred)
        paired = self._paired.value(centred).real
        slope = np.abs(self._shared.value(centred)) * reciprocal(paired)
        correction = slope**2 * (self._all.value(centred).real - paired)
        return np.maximum(self.plain(centred) + correction, 0)
