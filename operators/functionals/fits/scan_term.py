"""What the data terms share: the scan behind their operator, and whether its object fits."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.algebra.expressions import is_nonnegative, require_operator
from odlrecon.operators.support.types import Array, Operator
from odlrecon.operators.tomography.extent.overflow import Overflow, find_overflow
from odlrecon.operators.tomography.forward_model import PlainScan, ScanModel, scan_model
from odlrecon.operators.tomography.projector import warn_if_offset_is_ignored


class ScanTerm(ArrayFunctional):
    """A term that compares ``operator(x)`` with measured data."""

    def __init__(self, A: Operator) -> None:
        require_operator(A, "A", linear=True)
        super().__init__(A.domain)
        warn_if_offset_is_ignored(A)
        self.operator = A

    def _measured(self) -> tuple[Array, Array | None]:
        """What ``operator(x)`` should give, and the weights of its entries if they have any."""
        raise NotImplementedError

    def _least_value(self) -> float:
        """The value of a perfect fit."""
        return 0.0

    @cached_property
    def _model(self) -> ScanModel | None:
        return scan_model(self.operator)

    def _has_no_negative_entries(self) -> bool:
        """Whether the operator's matrix seems to be non-negative. A scan needs no test."""
        if self._model is None:
            return is_nonnegative(self.operator)
        return bool(np.min(self._model.gains) >= 0)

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
