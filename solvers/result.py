"""What a reconstruction returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike

from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Array, Space


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A reconstructed image, with a record of how it was computed.

    ``np.asarray(result)`` is the image, so a result can be passed wherever an image is expected.

    Attributes
    ----------
    image : numpy.ndarray
        The image, with the axes (x, y) or (x, y, z). Several unknowns are stacked along a first
        axis, or form a tuple if their spaces differ. So ``low, high = result.image`` gives them.
    space : Space
        The image's space. ``space.element(image)`` is the image as an ODL element.
    history : dict of arrays
        One entry per iteration: the ``"objective"``, the relative ``"change"`` of the image, and
        the ``"time"`` in seconds since the start. It is empty for a direct method. A sum has
        an entry for each term, with its weight, named after its class: ``"TotalVariation"``. The
        user's ``metrics`` are there too, and the ``"gap"`` of `pdhg`, `admm` and `fista`.
    n_iter : int
        The number of iterations that were done.
    stop_reason : str
        ``"converged"``, ``"iteration limit"``, ``"stalled"`` (the steps became too short, at a
        corner of the objective or at the limit of the precision), ``"callback"``,
        ``"interrupted"``, ``"diverged"`` (in `plug_and_play`), or ``"direct"`` for a method like FBP.
    parameters : dict
        The settings used, with every value that was chosen automatically.

    Examples
    --------
    >>> identity = odl.IdentityOperator(odl.rn(2))
    >>> result = orc.mlem(orc.PoissonLikelihood(identity, [3, 7]), n_iter=2)
    >>> result.image.round(3).tolist()
    [3.0, 7.0]
    >>> result.summary()
    'iteration limit after 2 iterations, solver=mlem, n_subsets=1, n_iter=2, tol=1e-06'
    """

    image: Array
    space: Space
    history: dict[str, Array] = field(default_factory=dict)
    n_iter: int = 0
    stop_reason: str = "direct"
    parameters: dict[str, Any] = field(default_factory=dict)

    _picture: ClassVar[Callable[[Result], bytes | None]]  # set when the package is imported

    def _repr_png_(self) -> bytes | None:
        return Result._picture(self)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if isinstance(self.image, tuple):
            raise InputError(
                "This result has unknowns in different spaces, so it is not one array. Take one of "
                "them, as in first, second = result.image."
            )
        return np.array(self.image, dtype=dtype, copy=copy)

    # ODL needs these three properties to turn a result into an element.
    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the image."""
        return self.space.shape if isinstance(self.image, tuple) else self.image.shape

    @property
    def dtype(self) -> np.dtype[np.floating]:
        """The data type of the image."""
        return layout(self.space).dtype if isinstance(self.image, tuple) else self.image.dtype

    @property
    def device(self) -> str:
        """Where the image is stored, which is always "cpu"."""
        return "cpu"

    def summary(self) -> str:
        """Why the method stopped and what it chose, on one line.

        Returns
        -------
        str
            The stop reason, the number of iterations, and each parameter that is a number or text.
        """
        status = self.stop_reason
        if status != "direct":
            noun = "iteration" if self.n_iter == 1 else "iterations"
            status += f" after {self.n_iter} {noun}"
        settings = [
            f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in self.parameters.items()
            if isinstance(value, float | int | str | tuple)
        ]
        return ", ".join([status, *settings])

    def __repr__(self) -> str:
        return f"Result({' × '.join(map(str, self.shape))}, {self.summary()})"


class Interrupted(KeyboardInterrupt):
    """Raised when Ctrl-C stops a solver. Catch it to keep the work done so far.

    Parameters
    ----------
    result : Result
        The last iterate and the history. It is kept as the attribute ``result``.

    Examples
    --------
    >>> def press_ctrl_c(x):
    ...     raise KeyboardInterrupt
    >>> objective = orc.LeastSquares(odl.IdentityOperator(odl.rn(2)), [3, 7])
    >>> try:
    ...     orc.gp_bb(objective, callback=press_ctrl_c)
    ... except orc.Interrupted as stop:
    ...     print(stop.result.stop_reason, stop.result.n_iter)
    interrupted 1
    """

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result
