"""A fault of ODL 1.0 that would stop its solvers from running on any objective.

Its FISTA passes NumPy scalars to ``lincomb``, which raises on them. Turning them into Python
numbers changes no result, and can go once a mended ODL is required.
"""

from functools import wraps
from typing import Any

import numpy as np
from odl.core.set.space import LinearSpace


def install() -> None:
    original = LinearSpace.lincomb

    @wraps(original)
    def lincomb(space: Any, *args: Any, **options: Any) -> Any:
        return original(
            space, *(a.item() if isinstance(a, np.number) else a for a in args), **options
        )

    LinearSpace.lincomb = lincomb
