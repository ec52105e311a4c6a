"""Tables as text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence


def markdown(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table whose columns also line up in a terminal."""
    lines = [[cell_text(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    padded = [" | ".join(map(str.ljust, line, widths)) for line in lines]
    return "\n".join(f"| {line} |" for line in padded)


def cell_text(value: object) -> str:
    """A value as text. A float gets four significant digits."""
    return f"{value:.4g}" if isinstance(value, float) else str(value)
