"""Print to a stream whose code page lacks some of our signs, as redirected output does on Windows."""

from __future__ import annotations

import codecs
import io
import re
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_HANDLER = "odlrecon.spell"
_SIGNS = str.maketrans(
    {"×": "x", "·": "*", "−": "-", "–": "-", "±": "+/-", "≤": "<=", "≥": ">=", "≈": "~", "⁄": "/"}
    | {"°": " deg", "µ": "u", "√": "sqrt", "‖": "||", "′": "'", "’": "'", "→": "->", "←": "<-"}
    | {"∞": "inf", "∇": "grad ", "λ": "lambda", "ß": "ss"}
)


@contextmanager
def spelling_out() -> Iterator[None]:
    """While this lasts, stdout and stderr spell out what they cannot encode."""
    codecs.register_error(_HANDLER, _spell)
    streams = [each for each in (sys.stdout, sys.stderr) if isinstance(each, io.TextIOWrapper)]
    handlers = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors=_HANDLER)
    try:
        yield
    finally:
        for stream, handler in zip(streams, handlers, strict=True):
            with suppress(OSError):  # it flushes, and a pipe may have been closed
                stream.reconfigure(errors=handler)


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = re.sub("[⁻⁰¹²³⁴-⁹]+", r"^\g<0>", error.object[error.start : error.end])
    return "".join(map(_in_ascii, text)), error.end


def _in_ascii(letter: str) -> str:
    """A sign's usual stand-in, a Greek letter's name, a letter without its accent, or else its code."""
    parts = unicodedata.normalize("NFKD", letter.translate(_SIGNS)).translate(_SIGNS)
    plain = "".join(part for part in parts if not unicodedata.combining(part))
    if len(plain) == 1 and unicodedata.name(plain, "").startswith("GREEK"):
        name = unicodedata.name(plain).split()[-1]
        return name.title() if plain.isupper() else name.lower()
    return plain if plain.isascii() else letter.encode("ascii", "backslashreplace").decode()
