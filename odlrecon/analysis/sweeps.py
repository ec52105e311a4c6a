"""One reconstruction over many settings."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from odlrecon.analysis.tasks import outcomes
from odlrecon.display.figures import display
from odlrecon.display.show import contact_sheet
from odlrecon.display.tables import cell_text, markdown
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import one_of

_FAILURE = "failure"


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """What `sweep` returns. It prints as a table.

    Attributes
    ----------
    settings : list of dict
    results : list
        What each run returned, or None if it failed. A metric that fails does not lose it.
    rows : list of dict
        Each run's setting and metrics, or its ``"failure"``: ready for ``pandas.DataFrame``.
    """

    settings: list[dict[str, Any]]
    results: list[Any]
    rows: list[dict[str, Any]]

    def best(self, metric: str, *, largest: bool = False) -> dict[str, Any]:
        """The row with the least value of a metric. NaN never wins."""
        rows = [row for row in self.rows if _FAILURE not in row]
        one_of(metric, "metric", rows[0] if rows else [])
        rows = [row for row in rows if row[metric] == row[metric]] or rows
        return (max if largest else min)(rows, key=lambda row: row[metric])

    def stack(self) -> Array:
        """The images along a new last axis. A failed one is NaN."""
        images = self._images()
        blank = np.full_like(next(image for image in images if image is not None), np.nan)
        return np.stack([blank if image is None else image for image in images], axis=-1)

    def show(self, *, window: Any = None, columns: int | None = None) -> Any:
        """A contact sheet, with the middle slice of any volume."""
        titles = [
            ", ".join(f"{k}={cell_text(row[k])}" for k in setting)
            + "\n"
            + (
                "failed"
                if _FAILURE in row
                else ", ".join(f"{k} {cell_text(v)}" for k, v in row.items() if k not in setting)
            )
            for row, setting in zip(self.rows, self.settings, strict=True)
        ]
        return display(
            lambda figure: contact_sheet(figure, self._images(), titles, window, columns)
        )

    def _images(self) -> list[Any]:
        if all(result is None for result in self.results):
            raise InputError(f"Every run failed, the first with {self.rows[0][_FAILURE]}.")
        return [
            None if result is None else as_array(result, "A result", finite=False)
            for result in self.results
        ]

    def __repr__(self) -> str:
        header = list(dict.fromkeys(name for row in self.rows for name in row))
        return markdown(header, ([row.get(name, "") for name in header] for row in self.rows))

    _repr_markdown_ = __repr__


def sweep(
    reconstruct: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]] | None = None,
    *,
    slices: Any = None,
    metrics: Mapping[str, Callable[[Any], Any]] | None = None,
    executor: Any = None,
) -> Sweep:
    """Call ``reconstruct(**setting)`` for every combination of the values in ``grid``.

    A run that fails is named in a warning and in the table, and the others are kept.

    Parameters
    ----------
    reconstruct : callable
    grid : dict of lists
    slices : array, optional
        Data ``(view, column, row)``. Each row's sinogram is then passed first, as in
        ``reconstruct(sinogram, **setting)``, and ``.stack()`` gives the volume.
    metrics : dict of callables, optional
        Each takes a result and gives a number.
    executor : concurrent.futures.Executor, optional
        As in `noise_maps`.

    Examples
    --------
    >>> orc.sweep(lambda a, b: a * b * np.eye(2), {"a": [1, 2], "b": [3]}, metrics={"max": np.max})
    | a | b | max |
    | - | - | --- |
    | 1 | 3 | 3   |
    | 2 | 3 | 6   |
    """
    axes: dict[str, list[Any]] = {}
    if slices is not None:
        slices = as_array(slices, "slices", finite=False)
        axes["slice"] = list(range(slices.shape[-1]))
    for name, values in dict(grid or {}).items():
        if isinstance(values, str) or not isinstance(values, Iterable) or name in axes:
            raise InputError(f"grid[{name!r}] must be a list of values, under a name of its own.")
        axes[name] = [value.item() if isinstance(value, np.generic) else value for value in values]
    columns = [*axes, *(metrics or {}), _FAILURE]
    if twice := [name for name in columns if columns.count(name) > 1]:
        raise InputError(f"The table already has a column {twice[0]!r}. Choose another name.")
    settings = [
        dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())
    ]
    if not axes or not settings:
        raise InputError(
            'There is nothing to sweep. Give a grid like {"weight": [0.1, 1]}, or slices.'
        )

    def call_of(setting: dict[str, Any]) -> tuple[list[Array], dict[str, Any]]:
        options = dict(setting)
        return [] if slices is None else [slices[..., options.pop("slice")].copy()], options

    def run(call: tuple[list[Array], dict[str, Any]]) -> tuple[Any, dict[str, Any]]:
        result = reconstruct(*call[0], **call[1])
        try:
            return result, {name: metric(result) for name, metric in (metrics or {}).items()}
        except Exception as error:
            return result, {_FAILURE: f"{error!r}, in a metric"}

    results, rows = [], []
    for setting, outcome in zip(
        settings, outcomes(run, map(call_of, settings), executor), strict=True
    ):
        result, values = (
            (None, {_FAILURE: repr(outcome)}) if isinstance(outcome, Exception) else outcome
        )
        results.append(result)
        rows.append(setting | values)
    if failed := [
        (s, row[_FAILURE]) for s, row in zip(settings, rows, strict=True) if _FAILURE in row
    ]:
        warn(
            f"{len(failed)} of {len(rows)} runs failed. The first was {failed[0][0]}: "
            f"{failed[0][1]}"
        )
    return Sweep(settings, results, rows)
