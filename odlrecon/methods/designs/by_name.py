"""The designs by their names in `pwls`: κ, the β for a width, and the check of the aim."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from odlrecon.methods.designs.certainty import total_weights
from odlrecon.methods.designs.directional import check_roundness, directional_kappa
from odlrecon.methods.designs.forecast import Forecast
from odlrecon.methods.designs.noise import NoiseModel
from odlrecon.methods.designs.resolution import a_reg, has_even_peaks, r_reg, warn_of_uneven_peaks
from odlrecon.methods.designs.width import Width
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.regions import point_or_middle
from odlrecon.operators.support.types import Array, Operator
from odlrecon.operators.support.validation import one_of

_OPTIONS = {
    "uniform": (),
    "a-reg": (),
    "r-reg": ("G", "exact"),
    "directional": ("G", "exact"),
    "n-reg": ("G", "exact", "reference"),
    "variance": ("G", "exact", "reference"),
}
DESIGNS = tuple(_OPTIONS)
_DIRECTIONAL_PEAKS = 0.3  # a response that is made round also changes its peak a little


class Design:
    """One design for one scan. Every β here is the factor on the quadratic penalty."""

    def __init__(
        self, name: str, A: Operator, w: Array, extra: Array | None, isotropic: bool, **options: Any
    ) -> None:
        self.name = one_of(name, "design", DESIGNS)
        options = {
            k: value for k, value in options.items() if not (value is None or value is False)
        }
        for option in options.keys() - _OPTIONS[self.name]:
            takers = ", ".join(repr(each) for each in DESIGNS if option in _OPTIONS[each])
            raise InputError(
                f"The design {self.name!r} takes no {option}. Leave it out, or use one of {takers}."
            )
        self.point = point_or_middle(options.get("reference"), A.domain.shape)
        self._A = A
        self._weights = total_weights(A, w, extra)
        self._isotropic = isotropic
        self._noise = None
        self._kappa = None  # for the noise designs it is R-REG's, which they have at the point
        if self.name == "a-reg":
            self._kappa = a_reg(A, self._weights)
        elif self.name == "r-reg":
            self._kappa = r_reg(A, self._weights, **options)
        elif self.name == "directional":
            self._kappa = directional_kappa(A, self._weights, isotropic=isotropic, **options)
        elif self.name != "uniform":
            self._noise = NoiseModel(A, w, extra=extra, isotropic=isotropic, **options)
            self._kappa = np.sqrt(self._noise.bar2)

    def kappa(self, beta: float) -> Array | None:
        return self._kappa if self._noise is None else self._noise.kappa(self.name, beta)

    def beta(self, fwhm: float) -> tuple[float, float | None]:
        """The β for this width at the point, and the width that it gives."""
        return self._width.beta(fwhm)

    def fwhm(self, beta: float) -> float | None:
        """The width that β gives at the point, if a ray reaches it."""
        try:
            return self._width.at(beta)
        except InputError:
            return None

    def check(self, beta: float, body: Array) -> None:
        """Warn if the design misses its aim in the body."""
        at_point: tuple[Any, ...] = (..., *self.point)
        if self._kappa is None or beta == 0 or not self._kappa[at_point].any():
            return
        if self._noise is not None:
            self._noise.check(self.name, beta, body)
            return
        forecast = self._forecast(self._kappa, beta, body)
        if self.name == "directional":
            check_roundness(forecast)
            if not has_even_peaks(forecast, _DIRECTIONAL_PEAKS):
                warn_of_uneven_peaks("The directional kappa", forecast, r_reg_helps=False)
        elif not has_even_peaks(forecast):
            helps = self.name == "a-reg" and self._r_reg_helps(self._kappa, beta, body)
            warn_of_uneven_peaks(self.name.upper(), forecast, r_reg_helps=helps)

    def _r_reg_helps(self, kappa: Array, beta: float, body: Array) -> bool:
        other = r_reg(self._A, self._weights)
        same_width = beta * float(kappa[self.point] / other[self.point]) ** 2
        return has_even_peaks(self._forecast(other, same_width, body))

    def _forecast(self, kappa: Array, beta: float, body: Array) -> Forecast:
        return Forecast(self._A, self._weights, self._penalty(kappa), beta, body, self.point)

    def _penalty(self, kappa: Array | None) -> Roughness:
        return Roughness(self._A.domain, kappa=kappa, isotropic=self._isotropic)

    @cached_property
    def _width(self) -> Width:
        return Width(self._A, self._weights, self._penalty(self._kappa), self.point)
