"""What a reconstruction returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from odlrecon.operators.support.types import Array, Space


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """An image and how it came about. ``np.asarray(result)`` is the image.

    Attributes
    ----------
    image : numpy.ndarray
    space : ODL space
        The image's space. ``space.element(image)`` is the image for ODL.
    history : dict of arrays
        One entry per iteration: ``"objective"``, the relative ``"change"`` of the image, and the
        ``"time"`` in seconds since the start. It is empty for a direct method.
    n_iter : int
    stop_reason : str
        ``"converged"``, ``"iteration limit"``, ``"stalled"`` (no step lowers the objective in this
        precision), ``"callback"``, ``"interrupted"``, or ``"direct"`` for a method like FBP.
    parameters : dict
        The settings used, with every value that was chosen automatically.
    """

    image: Array
    space: Space
    history: dict[str, Array] = field(default_factory=dict)
    n_iter: int = 0
    stop_reason: str = "direct"
    parameters: dict[str, Any] = field(default_factory=dict)

    _picture: ClassVar[Callable[[Result], bytes | None]]  # the package's plots supply it

    def _repr_png_(self) -> bytes | None:
        return Result._picture(self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.image, dtype=dtype, copy=copy)

    # ODL asks these of anything that it is to turn into an element.
    @property
    def shape(self) -> tuple[int, ...]:
        return self.image.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.image.dtype

    @property
    def device(self) -> str:
        return "cpu"

    def summary(self) -> str:
        """Why the method stopped and what it chose, on one line."""
        status = self.stop_reason
        if status != "direct":
            status += f" after {self.n_iter} iteration{'s' * (self.n_iter != 1)}"
        settings = [
            f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in self.parameters.items()
            if isinstance(value, float | int | str)
        ]
        return ", ".join([status, *settings])

    def __repr__(self) -> str:
        return f"Result({' × '.join(map(str, self.shape))}, {self.summary()})"


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. ``.result`` holds the last iterate."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result
