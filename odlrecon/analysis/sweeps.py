"""Run a reconstruction with many settings, and collect the results in a table."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from odlrecon.analysis.tasks import outcomes
from odlrecon.display.figures import display
from odlrecon.display.grey_windows import Window
from odlrecon.display.show import contact_sheet
from odlrecon.display.tables import cell_text, markdown
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array, ArrayLike
from odlrecon.operators.support.validation import one_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row: TypeAlias = dict[str, Any]
"""A setting, or a row of the table: values by their names."""

Returned = TypeVar("Returned")
"""What the reconstruction returns, usually a `Result` or an array."""

_FAILURE = "failure"


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The runs of a `sweep`. It prints as a table.

    Attributes
    ----------
    settings : list of dict
        The arguments of each run.
    results : list
        What each run returned, or None if it failed. A result is kept even if a metric fails.
    rows : list of dict
        Each run's setting, with its metrics or its ``"failure"``. ``pandas.DataFrame`` takes them.

    Examples
    --------
    >>> runs = orc.sweep(lambda a: a * np.eye(2), {"a": [3, 1, 2]}, metrics={"max": np.max})
    >>> runs.best("max")["a"]
    1
    >>> runs.stack().shape
    (2, 2, 3)
    """

    settings: list[Row]
    results: list[Any]
    rows: list[Row]

    def best(self, metric: str, *, largest: bool = False) -> Row:
        """The row with the smallest value of a metric.

        Parameters
        ----------
        metric : str
            The name of the metric.
        largest : bool, default False
            Choose the largest value instead.

        Returns
        -------
        dict
            That run's setting and metrics. Failed runs are skipped. So is NaN, unless all are NaN.
        """
        rows = [row for row in self.rows if _FAILURE not in row]
        one_of(metric, "metric", rows[0] if rows else [])
        not_nan = [
            row for row in rows if row[metric] == row[metric]
        ]  # only NaN differs from itself
        choose = max if largest else min
        return choose(not_nan or rows, key=lambda row: row[metric])

    def stack(self) -> Array:
        """Stack the images of all runs.

        Returns
        -------
        numpy.ndarray
            The images along a new last axis. The image of a failed run is NaN.
        """
        images = self._images()
        first = next(image for image in images if image is not None)
        blank = np.full_like(first, np.nan)
        return np.stack([blank if image is None else image for image in images], axis=-1)

    def show(self, *, window: Window = None, columns: int | None = None) -> Figure:
        """Show the images in a grid, with their settings and metrics. A volume shows its middle slice.

        Parameters
        ----------
        window : (low, high) or str, optional
            The values shown as black and white. For images in HU it can be the name of a CT window:
            "brain", "soft tissue", "lung" or "bone". The default suits all the images together.
        columns : int, optional
            The number of images in a row. The default is 4, or fewer if there are fewer images.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        titles = [
            _title(setting, row) for setting, row in zip(self.settings, self.rows, strict=True)
        ]
        return display(
            lambda figure: contact_sheet(figure, self._images(), titles, window, columns)
        )

    def _images(self) -> list[Array | None]:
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


def _title(setting: Row, row: Row) -> str:
    """A run's setting on one line, and its metrics on the next."""
    arguments = ", ".join(f"{name}={cell_text(row[name])}" for name in setting)
    if _FAILURE in row:
        return f"{arguments}\nfailed"
    metrics = ", ".join(f"{name} {cell_text(row[name])}" for name in row if name not in setting)
    return f"{arguments}\n{metrics}"


def sweep(
    reconstruct: Callable[..., Returned],
    grid: Mapping[str, Iterable[Any]] | None = None,
    *,
    slices: ArrayLike | None = None,
    metrics: Mapping[str, Callable[[Returned], float]] | None = None,
    executor: Executor | None = None,
) -> Sweep:
    """Call ``reconstruct(**setting)`` for every combination of the values in ``grid``.

    A run that fails is named in a warning and in the table, and the others are kept.

    Parameters
    ----------
    reconstruct : callable
        Takes the names in ``grid`` as keyword arguments, and usually returns an image.
    grid : dict of lists, optional
        The values to try for each argument. It can be left out if ``slices`` is given.
    slices : array-like, optional
        Data with the axes ``(view, column, row)``, to reconstruct row by row. Each row's sinogram
        is passed first, as in ``reconstruct(sinogram, **setting)``, and ``.stack()`` gives the
        volume. By default no data are passed.
    metrics : dict of callables, optional
        Each takes a result and gives a number for the table. The default is no metrics.
    executor : concurrent.futures.Executor, optional
        Runs the reconstructions in parallel, each on one core: a process pool, say, or Dask's
        ``client.get_executor()``. By default they run one after another.

    Returns
    -------
    Sweep
        The setting, the result and the metrics of each run.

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
    twice = [name for name in columns if columns.count(name) > 1]
    if twice:
        raise InputError(f"The table already has a column {twice[0]!r}. Choose another name.")
    settings = [
        dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())
    ]
    if not axes or not settings:
        raise InputError(
            'There is nothing to sweep. Give a grid like {"weight": [0.1, 1]}, or slices.'
        )

    def arguments_of(setting: Row) -> tuple[list[Array], Row]:
        """The positional and the keyword arguments of one run."""
        keywords = dict(setting)
        if slices is None:
            return [], keywords
        sinogram = slices[..., keywords.pop("slice")].copy()
        return [sinogram], keywords

    def run(arguments: tuple[list[Array], Row]) -> tuple[Returned, Row]:
        positional, keywords = arguments
        result = reconstruct(*positional, **keywords)
        try:
            return result, {name: metric(result) for name, metric in (metrics or {}).items()}
        except Exception as error:
            return result, {_FAILURE: f"{error!r}, in a metric"}

    results: list[Returned | None] = []
    rows = []
    runs = outcomes(run, map(arguments_of, settings), executor)
    for setting, outcome in zip(settings, runs, strict=True):
        if isinstance(outcome, Exception):
            results.append(None)
            rows.append(setting | {_FAILURE: repr(outcome)})
        else:
            result, values = outcome
            results.append(result)
            rows.append(setting | values)
    failed = [index for index, row in enumerate(rows) if _FAILURE in row]
    if failed:
        first = failed[0]
        warn(
            f"{len(failed)} of {len(rows)} runs failed. The first was {settings[first]}: "
            f"{rows[first][_FAILURE]}"
        )
    return Sweep(settings, results, rows)
