"""What the data terms share: a sum over the rays, the scan behind it, and whether its object fits."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
import odl

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.algebra.expressions import (
    apply,
    apply_transpose,
    hessian,
    is_nonnegative,
    linearised,
    require_operator,
)
from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.algebra.splitting.compound import Compound
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Array, Functional, Operator
from odlrecon.operators.tomography.extent.overflow import Overflow, find_overflow
from odlrecon.operators.tomography.forward_model import PlainScan, ScanModel, is_fourier, scan_model
from odlrecon.operators.tomography.projector import warn_if_offset_is_ignored
from odlrecon.operators.tomography.view_subsets import ViewSubset

ALL_VIEWS = slice(None)
_LEAST_STEP_FACTOR = 1e-8


class ScanTerm(Compound):
    """A sum over the rays that compares ``z = operator(x)`` with measured data.

    A subclass writes its formulas for z. Their ``views`` say which part of the data z stands for.
    """

    _is_data_term = True

    def __init__(self, A: Operator, *, may_be_complex: bool = False) -> None:
        require_operator(A, "A", any_space=True)
        if not A.is_linear:
            _require_derivative(A)
        if A.range.is_complex and not may_be_complex:
            raise InputError(f"{type(self).__name__} needs real data. Use LeastSquares.")
        super().__init__(A.domain)
        warn_if_offset_is_ignored(A)
        self.operator = A

    def _fit(self, z: Array, views: ViewSubset = ALL_VIEWS) -> tuple[float, Array]:
        """The value, and its derivative with respect to each ray."""
        raise NotImplementedError

    def _fit_value(self, z: Array, views: ViewSubset = ALL_VIEWS) -> float:
        return self._fit(z, views)[0]

    def _fit_curvature(self, z: Array) -> Array | float:
        """The second derivative with respect to each ray."""
        raise NotImplementedError

    def _fit_proximal(self, z: Array, step: float | Array) -> Array:
        raise NotImplementedError

    def _fit_conjugate(self, p: Array) -> float:
        raise NotImplementedError

    def _measured(self) -> tuple[Array, Array | None]:
        """What ``operator(x)`` should give, and the weights of its entries if they have any."""
        raise NotImplementedError

    def _precision(self) -> Array | None:
        """About the inverse variance of each entry of `_measured`. None stands for 1."""
        return self._measured()[1]

    def _least_value(self) -> float:
        """The value of a perfect fit."""
        return 0.0

    def _restated(self, A: Operator, shift: Array | None) -> Self | None:
        """The term of the same data for ``z = A(x) + shift``, or None if it is of another kind."""
        raise NotImplementedError

    def _only(self, kept: Array) -> Self:
        """The term of the rays where ``kept`` is 1. The others, where it is 0, are ignored."""
        raise NotImplementedError

    def _disturbed(self, noise: Array) -> Self:
        """The term with noise added to the data. Noise of size 1 is that of a ray of weight 1."""
        raise NotImplementedError

    def _standard_residual(self, z: Array) -> Array:
        """The data that ``z`` predicts minus the measured data, in the unit of that noise."""
        raise NotImplementedError

    def _value(self, x: Array) -> float:
        return self._fit_value(apply(self.operator, x))

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        z, derivative = linearised(self.operator, x)
        value, slope = self._fit(z)
        return value, apply_transpose(derivative, slope)

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        return hessian(RayFit(self) @ self.operator, x)

    @property
    def _has_proximal(self) -> bool:
        return self.operator.is_linear

    def _written_out(self, near: Array) -> Functional | None:
        return RayFit(self) @ self.operator if self.operator.is_linear else None

    def _proximal(self, x: Array, step: float | Array) -> Array:
        if isinstance(self.operator, odl.IdentityOperator):
            return self._fit_proximal(x, step)
        return super()._proximal(x, step)

    def _conjugate(self, p: Array) -> float:
        if isinstance(self.operator, odl.IdentityOperator):
            return self._fit_conjugate(p)
        return super()._conjugate(p)

    @cached_property
    def _model(self) -> ScanModel | None:
        return scan_model(self.operator)

    def _has_no_negative_entries(self) -> bool:
        """Whether the operator's matrix seems to be non-negative. A scan needs no test."""
        if self._model is None:
            return self.operator.is_linear and is_nonnegative(self.operator)
        return bool(np.min(self._model.gains) >= 0) and not is_fourier(self._model.projector)

    def _plain_scan(self) -> PlainScan | None:
        """The same term for the bare projector, or None if the operator is not a scan."""
        return None if self._model is None else self._model.restated(*self._measured())

    @cached_property
    def _overflow(self) -> Overflow | None:
        """Where the data show matter outside the grid."""
        scan = self._plain_scan()
        return None if scan is None else find_overflow(scan)

    def _accept_grid(self) -> None:
        """Say that matter outside the grid has been dealt with, so that no solver looks for it."""
        self._overflow = None


def _require_derivative(A: Operator) -> None:
    try:
        with np.errstate(all="ignore"):
            linearised(A, layout(A.domain).full(1))
    except NotImplementedError:
        raise InputError(
            f"A must be linear or have a derivative, and {formula(A)} has none. Write it in "
            "PyTorch, and wrap it with torch_operator."
        ) from None


class RayFit(ArrayFunctional):
    """A data term as a function of ``z = A x``."""

    _is_separable = True

    def __init__(self, term: ScanTerm) -> None:
        super().__init__(term.operator.range)
        self.term = term

    def _value(self, x: Array) -> float:
        return self.term._fit_value(x)

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        return self.term._fit(x)

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        curvature = self.term._fit_curvature(x)
        return lambda v: curvature * v

    def _proximal(self, x: Array, step: float | Array) -> Array:
        return self.term._fit_proximal(x, step)

    def _best_input(self) -> Array:
        return self.term._measured()[0]

    def _step_factors(self) -> Array | float:
        precision = self.term._precision()
        if precision is None:
            return 1.0
        return np.maximum(np.sqrt(precision / precision.max()), _LEAST_STEP_FACTOR)
