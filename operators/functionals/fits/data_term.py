"""The base class of data terms: a sum over the rays, and what solvers and defaults ask of it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import cached_property, wraps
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
from odlrecon.operators.algebra.formulas import applied, formula
from odlrecon.operators.algebra.splitting.compound import Compound
from odlrecon.operators.support.arrays import reciprocal, weighted_data
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.roots import roots_between
from odlrecon.operators.support.types import Array, ArrayLike, Functional, Operator
from odlrecon.operators.tomography.extent.findings import Findings
from odlrecon.operators.tomography.extent.noise_level import Noise, find_noise
from odlrecon.operators.tomography.forward_model import PlainScan, ScanModel, is_fourier, scan_model
from odlrecon.operators.tomography.projector import warn_if_offset_is_ignored
from odlrecon.operators.tomography.view_subsets import ViewSubset

ALL_VIEWS = slice(None)
_LEAST_STEP_FACTOR = 1e-8
_TINY = 1e-30
_LEAST_NOISE = 0.003  # of the largest datum. No pixel grid fits real data much better.
_WALL = 1e4  # times the slope at half of the best fit
_MOST_WIDENINGS = 40  # of the interval in which a ray's best fit is searched


class DataTerm(Compound):
    """The base class of data terms: ``Σᵢ wᵢ value(pᵢ, yᵢ)``, for the predicted data ``p = A(x)``.

    A subclass defines ``value`` and ``derivative`` on NumPy arrays, ray by ray. All else is worked
    out from these two, so the term works in `reconstruct`, in subsets, in `pdhg` and in the noise
    tools. The subclass may keep further arrays in the shape of the data.

    Parameters
    ----------
    A : Operator
        The forward model, such as a `Projector`. It may be nonlinear.
    y : array-like
        The data, in the shape of ``A.range``. They may be NaN where the weight is zero.
    weights : array-like, optional
        The factor on each ray's value. Zero ignores the ray. The default is 1.

    Attributes
    ----------
    operator, data, weights
        The three arguments.
    is_enclosed : bool
        Whether `prepare` has dealt with matter outside the grid, or was told not to. Otherwise a
        solver looks for such matter, and warns of it.

    Examples
    --------
    >>> class Cauchy(orc.DataTerm):
    ...     def value(self, p, y):
    ...         return np.log1p((p - y) ** 2)
    ...     def derivative(self, p, y):
    ...         return 2 * (p - y) / (1 + (p - y) ** 2)
    >>> Cauchy(odl.IdentityOperator(odl.rn(2)), [0, 0]).grad([1, 3]).tolist()
    [1.0, 0.6]
    """

    is_data_term = True
    is_enclosed = False
    _may_be_complex = False
    _offset: Array | None = None  # what is added to A(x)

    def __init__(self, A: Operator, y: ArrayLike, weights: ArrayLike | None = None) -> None:
        self._take_operator(A)
        self.data, self.weights = weighted_data(A.range, y, weights)

    def _take_operator(self, A: Operator) -> None:
        require_operator(A, "A", any_space=True)
        if not A.is_linear:
            _require_derivative(A)
        if A.range.is_complex and not self._may_be_complex:
            raise InputError(f"{type(self).__name__} needs real data. Use LeastSquares.")
        super().__init__(A.domain)
        warn_if_offset_is_ignored(A)
        self.operator = A
        self.__dict__.pop("model", None)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for ours in cls.__mro__[1:]:
            has_shortcuts = ours.__module__.startswith("odlrecon.") and ours is not DataTerm
            if (
                has_shortcuts
                and issubclass(ours, DataTerm)
                and {"value", "derivative"} & set(vars(cls))
            ):
                raise TypeError(
                    f"{cls.__name__} changes the formula of {ours.__name__}, whose solvers rely "
                    "on that formula. Make it a subclass of DataTerm."
                )
        cls.derivative = _or_odl_s_derivative(cls.derivative)  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: object) -> None:
        # What was worked out from the data is out of date now.
        for known in () if name == "is_enclosed" else list(vars(self)):
            if known != "model" and isinstance(getattr(type(self), known, None), cached_property):
                del self.__dict__[known]
        super().__setattr__(name, value)

    def value(self, p: Array, y: Array) -> Array:
        """Give the cost of each ray.

        Parameters
        ----------
        p, y : numpy.ndarray
            The predicted and the measured data.

        Returns
        -------
        numpy.ndarray
            One value for each ray, without the weights.
        """
        raise InputError(f"{type(self).__name__} must define value(self, p, y).")

    def derivative(self, p: Array, y: Array) -> Array:
        """Give the derivative of `value` with respect to p. With one argument, it is ODL's method.

        Parameters
        ----------
        p, y : numpy.ndarray
            The predicted and the measured data.

        Returns
        -------
        numpy.ndarray
            One slope for each ray, without the weights.
        """
        raise InputError(f"{type(self).__name__} must define derivative(self, p, y).")

    def fit(self, p: Array, views: ViewSubset = ALL_VIEWS) -> tuple[float, Array]:
        """Evaluate the term for predicted data, which may be of some views only.

        Parameters
        ----------
        p : numpy.ndarray
            The predicted data ``A(x)[views]``.
        views : slice or array of int, default ALL_VIEWS
            The views that p belongs to.

        Returns
        -------
        tuple of float and numpy.ndarray
            The weighted sum over these rays, and its derivative with respect to each of them.
        """
        if views is ALL_VIEWS:
            values, slopes = self._each_ray(p)
        elif self._can_be_sliced:
            values, slopes = self._sliced(views)._each_ray(p)
        else:
            whole = self._best_fit.copy()
            whole[views] = p
            values, slopes = (each[views] for each in self._each_ray(whole))
        return float(values.sum()), slopes.astype(p.dtype, copy=False)

    def restated(
        self, A: Operator | None = None, *, shift: Array | None = None, weights: Array | None = None
    ) -> Self:
        """Give the term of the same data for another prediction, or with other weights.

        Parameters
        ----------
        A : Operator, optional
            Another forward model with the same range.
        shift : numpy.ndarray, optional
            What is added to ``A(x)``, such as the projection of matter outside the grid.
        weights : numpy.ndarray, optional
            A further factor on each ray. Zero leaves the ray out.

        Returns
        -------
        DataTerm
            A new term of the same class.
        """
        term = copy.copy(self)
        if A is not None and A is not self.operator:
            term._take_operator(A)
        if shift is not None:
            term._shift(shift)
        if weights is not None:
            term._weight(weights)
        return term

    def _shift(self, shift: Array) -> None:
        self._offset = shift if self._offset is None else self._offset + shift

    def _weight(self, weights: Array) -> None:
        self.weights = weights if self.weights is None else self.weights * weights

    def _each_ray(self, p: Array) -> tuple[Array, Array]:
        """The weighted values and slopes in float64. A slope is NaN where there is no value."""
        p = np.add(p, 0 if self._offset is None else self._offset, dtype=np.float64)
        y = self.data.astype(np.float64)
        p[p == 0] = _TINY  # so that 0 · log 0 and 0 / 0 take their limits
        with np.errstate(all="ignore"):
            values, slopes = self.value(p, y), self.derivative(p, y)
            if np.shape(values) != p.shape or np.shape(slopes) != p.shape:
                raise InputError(
                    f"value and derivative of {type(self).__name__} must each give one number for "
                    "each ray. Do not sum them."
                )
            slopes = np.where(np.isnan(values), np.nan, slopes)
            if self.weights is None:
                return values, slopes
            used = self.weights > 0
            return np.where(used, self.weights * values, 0), np.where(
                used, self.weights * slopes, 0
            )

    def _sliced(self, views: ViewSubset) -> Self:
        """A copy in which every array of the rays holds only these views. Its operator is unchanged."""
        part = copy.copy(self)
        if "measured" in vars(self):
            part.__dict__["measured"] = tuple(
                None if a is None else a[views] for a in self.measured
            )
        for name, array in list(vars(self).items()):
            if isinstance(array, np.ndarray) and array.ndim == self.data.ndim:
                part.__dict__[name] = array[views] if len(array) == len(self.data) else array
        return part

    @cached_property
    def _can_be_sliced(self) -> bool:
        """False if the formula takes arrays of the rays from elsewhere. It then needs all rays."""
        p = 1.1 * self._best_fit
        views = slice(len(p) // 2, None)
        try:
            slopes = self._sliced(views)._each_ray(p[views])[1]
        except (ValueError, IndexError):
            return False
        return np.allclose(slopes, self._each_ray(p)[1][views], atol=0, equal_nan=True)

    # What follows is numerical. Our own three terms replace it by closed forms.

    @cached_property
    def _best_fit(self) -> Array:
        """The prediction at which each ray's value is least. Usually it is the data."""
        guess = (self.data - (0 if self._offset is None else self._offset)).astype(np.float64)
        slope = np.nan_to_num(self.fit(guess)[1])
        downhill = -np.sign(slope)
        reach = np.full(guess.shape, 1e-6 * (np.abs(guess).max() or 1))
        for _ in range(_MOST_WIDENINGS):
            still_falls = self.fit(guess + downhill * reach)[1] * downhill < 0
            if not still_falls.any():
                break
            reach[still_falls] *= 3
        reach[still_falls] = 0  # such a ray has no least value, as an empty bin may have none
        return self._root(lambda t: 0, guess, guess + downhill * reach).astype(self.data.dtype)

    def _root(self, rest: Callable[[Array], Array | float], safe: Array, other: Array) -> Array:
        """Where the slope plus ``rest`` is zero between two points, or the last place with a value."""

        def function(t: Array) -> tuple[Array, Array]:
            step = 1e-7 * (other - safe)
            here, there = (self.fit(u)[1] + rest(u) for u in (t, t + step))
            return np.where(np.isfinite(here), here, t - safe), (there - here) / step

        root = roots_between(function, np.minimum(safe, other), np.maximum(safe, other), safe)
        beyond = root + 1e-5 * (root - safe)
        root = np.where(np.isfinite(self.fit(beyond)[1]), root, 2 * root - beyond)
        return np.where(np.isfinite(self.fit(root)[1]), root, safe)

    def _secant(self, distance: Array | float) -> Array:
        """The mean curvature between each ray's best fit and a point at this distance above it."""
        return np.nan_to_num(self.fit(self._best_fit + distance)[1] / distance).clip(0)

    @cached_property
    def _noise(self) -> float:
        """That of the best fit. This first look at the formulas also tests the derivative."""
        used = None if self.weights is None else (self.weights > 0).astype(self.data.dtype)
        least = _LEAST_NOISE * float(np.percentile(np.abs(self._best_fit), 99))
        noise = max(find_noise(self._best_fit, used).in_object, least) or 1.0
        low, high = (self.fit(self._best_fit + np.float64(k * noise)) for k in (0.99, 1.01))
        rise = 0.01 * noise * float(np.sum(low[1] + high[1]))
        if abs(high[0] - low[0] - rise) > 0.05 * abs(rise) + 1e-7 * abs(high[0]):
            raise InputError(
                f"The derivative of {self} does not match its value. Test it with check_gradient."
            )
        return noise

    @cached_property
    def precision(self) -> Array | None:
        """The weights of the least squares that is closest to this term. None stands for 1."""
        return self._secant(self._noise)

    @cached_property
    def measured(self) -> tuple[Array, Array | None]:
        """What ``A(x)`` should give, and the weights with which to judge the scan from that.

        A ray that stands out from its neighbours is drawn towards them, as far as the term discounts it.
        """
        from scipy.ndimage import median_filter

        along = min(1, self.data.ndim - 1)  # the detector
        excess = self._best_fit - median_filter(self._best_fit, 5, axes=along, mode="nearest")
        share = self._secant(np.maximum(np.abs(excess), self._noise)) * reciprocal(
            np.asarray(self.precision), 0
        )
        return self._best_fit - np.maximum(1 - share, 0) * excess, self.precision

    @property
    def least_value(self) -> float:
        """The value of a perfect fit."""
        value = self.fit(self._best_fit)[0]
        return value if math.isfinite(value) else 0.0

    def _fit_curvature(self, p: Array) -> Array | float:
        """The second derivative with respect to each ray."""
        step = 1e-4 * self._noise
        above, below = (self.fit(p.astype(np.float64) + move)[1] for move in (step, -step))
        return np.nan_to_num((above - below) / (2 * step)).astype(p.dtype)

    def _surrogate_curvature(self, p: Array, views: ViewSubset) -> Array:
        """About the largest curvature that each ray meets between p and a good fit."""
        miss = p - self._best_fit[views]
        secant = self.fit(p, views)[1] / np.where(np.abs(miss) > self._noise, miss, np.inf)
        return np.fmax(np.asarray(self.precision)[views], secant)

    @cached_property
    def has_barrier(self) -> bool:
        """Whether the value rises like a wall as the prediction falls to zero, as −log p does."""
        half, none = (np.abs(self.fit(share * self._best_fit)[1]).sum() for share in (0.5, 1e-6))
        return not none <= _WALL * half

    def _fit_proximal(self, p: Array, step: float | Array) -> Array:
        best = self._best_fit.astype(np.float64)
        other = p - step * np.nan_to_num(self.fit(best)[1])
        return self._root(lambda t: (t - p) / step, best, other).astype(p.dtype)

    def _fit_conjugate(self, p: Array) -> float:
        return super()._conjugate(p)

    # The term as a functional of the image.

    def _value(self, x: Array) -> float:
        return self.fit(apply(self.operator, x))[0]

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        p, derivative = linearised(self.operator, x)
        value, slope = self.fit(p)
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

    def _formula(self, argument: str) -> str:
        return f"{type(self).__name__}({applied(self.operator, argument)}, y)"

    # The scan behind the term.

    @cached_property
    def model(self) -> ScanModel | None:
        """The projector inside the operator, with its gains. It is None if none can be found."""
        return scan_model(self.operator)

    @cached_property
    def scan(self) -> PlainScan | None:
        """The line integrals for the bare projector, or None if the operator is not a scan."""
        return None if self.model is None else self.model.restated(*self.measured)

    @cached_property
    def findings(self) -> Findings | None:
        """What that scan's data show: their noise, the object's shadow, and any truncation."""
        return None if self.scan is None else Findings(self.scan.projector.geometry, *self.scan[1:])

    @property
    def noise(self) -> Noise:
        """The noise of the measured data, times the root of their weights."""
        return find_noise(*self.measured) if self.findings is None else self.findings.noise

    @property
    def has_no_negative_entries(self) -> bool:
        """Whether the operator's matrix seems to be non-negative. A scan needs no test."""
        if self.model is None:
            return self.operator.is_linear and is_nonnegative(self.operator)
        return bool(np.min(self.model.gains) >= 0) and not is_fourier(self.model.projector)


def _or_odl_s_derivative(of_rays: Callable[..., Array]) -> Callable[..., Array]:
    """ODL gives every functional a ``derivative(point)``, which must keep working."""

    @wraps(of_rays)
    def derivative(self: DataTerm, *arguments: Array, **named: Array) -> Array:
        is_odl_s = len(arguments) + len(named) == 1
        return (Compound.derivative if is_odl_s else of_rays)(self, *arguments, **named)

    return derivative


def _require_derivative(A: Operator) -> None:
    try:
        with np.errstate(all="ignore"):
            linearised(A, layout(A.domain).full(1))
    except NotImplementedError:
        raise InputError(
            f"A must be linear or have a derivative, and {formula(A)} has none. Build it with "
            "pointwise, or write it in PyTorch and wrap it with torch_operator."
        ) from None


class RayFit(ArrayFunctional):
    """A data term as a function of ``p = A x``."""

    is_separable = True

    def __init__(self, term: DataTerm) -> None:
        super().__init__(term.operator.range)
        self.term = term

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        return self.term.fit(x)

    def _hessian(self, x: Array) -> Callable[[Array], Array]:
        curvature = self.term._fit_curvature(x)
        return lambda v: curvature * v

    def _proximal(self, x: Array, step: float | Array) -> Array:
        return self.term._fit_proximal(x, step)

    def proximal_of(self, views: ViewSubset) -> Callable[[Array, float | Array], Array] | None:
        """The proximal for the rays of these views alone. None if the formula needs all rays."""
        return self.term._sliced(views)._fit_proximal if self.term._can_be_sliced else None

    @property
    def best_input(self) -> Array:
        return self.term._best_fit

    @property
    def step_factors(self) -> Array | float:
        precision = self.term.precision
        if precision is None:
            return 1.0
        return np.maximum(np.sqrt(precision / precision.max()), _LEAST_STEP_FACTOR)
