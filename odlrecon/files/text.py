"""Read text files in the encodings that editors, spreadsheets and old instruments use."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from odlrecon.operators.support.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
# Drop invisible characters, and make dashes and spaces plain.
_PLAIN = str.maketrans(
    {
        "\ufeff": None,
        "\u200b": None,
        "\x1a": None,
        "\x00": None,
        "−": "-",
        "–": "-",
        "\xa0": " ",
        "\u202f": " ",
    }
)


def read_lines(path: Path, *, head_only: bool = False, longest: int = 1 << 24) -> list[str]:
    """The lines of a file, whatever its encoding and line ends.

    ``head_only`` allows a long file, whose text is followed by binary data.
    """
    with path.open("rb") as file:
        raw = file.read(longest + 1)
    if len(raw) > longest and not head_only:
        raise InputError(
            f"{path} is over {longest >> 20} MB, too long for such text. Is it the right file?"
        )
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None:
        # UTF-16 with no byte order mark has a zero in every second byte.
        head = raw[:200]
        even = head[::2].count(0)
        odd = head[1::2].count(0)
        if max(even, odd) > 0.2 * len(head):
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8", "replace" if encoding else "strict")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")  # numbers and keys are the same in any code page
    return re.split(r"\r*\n|\r", text.translate(_PLAIN))
