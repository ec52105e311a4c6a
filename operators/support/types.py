"""The names of the types that signatures use."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any, Literal, TypeAlias

import numpy as np
import numpy.typing as npt
import odl
from odl.applications import tomo
from odl.core.space.base_tensors import Tensor, TensorSpace

Array: TypeAlias = npt.NDArray[Any]
"""A NumPy array."""

Element: TypeAlias = Tensor
"""An element of an ODL space. Its ``.data`` is a NumPy array."""

ArrayLike: TypeAlias = npt.ArrayLike | Element
"""A NumPy array, a nested list, a number, an ODL element or a `Result`."""

Image: TypeAlias = Array | tuple[Any, ...]
"""An array. For several unknowns in different spaces, it is a tuple with an array for each."""

Space: TypeAlias = TensorSpace
"""An ODL space of arrays, such as `image_space` gives, or a product of such spaces."""

Operator: TypeAlias = odl.Operator
"""Any ODL operator: one of ours, one of ODL's, or an expression made from them."""

Functional: TypeAlias = odl.functionals.Functional
"""Any ODL functional: an operator whose value is one number."""

Geometry: TypeAlias = tomo.Geometry
"""An ODL scan geometry, such as `parallel_beam` gives."""

Limits: TypeAlias = tuple[ArrayLike | None, ArrayLike | None] | None
"""The lowest and the highest value of each pixel. None is no limit."""

Bounds: TypeAlias = Limits | list[Limits]
"""The limits of all pixels, or a list with the limits of each unknown."""

Metrics: TypeAlias = Mapping[str, Callable[[Array], float]]
"""Functions of an image that give a number, by their names."""

Callback: TypeAlias = Callable[[Element], object]
"""A function that is called with each iterate."""

Progress: TypeAlias = bool | Literal["auto"]
"""Whether to show a progress bar."""

Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
"""What ``numpy.random.default_rng`` takes."""

FilePath: TypeAlias = str | PathLike[str]
"""The name of a file or a folder."""
