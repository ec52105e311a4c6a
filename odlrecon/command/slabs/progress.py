"""Show how many slices are done, and the time that is left."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PAUSE = 5  # seconds between the lines of a log


@contextmanager
def progress(done: int, total: int) -> Iterator[Callable[[int], object]]:
    """A function that counts more slices. A terminal gets a bar, and a log gets lines."""
    from tqdm import tqdm

    if sys.stderr.isatty():
        with tqdm(initial=done, total=total, unit="slice", smoothing=0) as bar:
            yield bar.update
        return
    began = time.monotonic()
    shown = -math.inf
    made = 0

    def count(slices: int) -> None:
        nonlocal shown, made
        made += slices
        now = time.monotonic()
        if now - shown > _PAUSE or done + made == total:
            left = tqdm.format_interval((now - began) * (total - done - made) / made)
            print(
                f"{done + made}/{total} slices ({(done + made) / total:.0%}), {left} left",
                flush=True,
            )
            shown = now

    yield count
